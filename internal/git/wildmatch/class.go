package wildmatch

import "strings"

type byteSet [4]uint64

var everyByte = byteSet{^uint64(0), ^uint64(0), ^uint64(0), ^uint64(0)}

func (s *byteSet) has(c byte) bool { return s[c/64]>>(c%64)&1 != 0 }

func (s *byteSet) remove(c byte) { s[c/64] &^= 1 << (c % 64) }

func (s *byteSet) add(c byte, flags Flags) {
	s[c/64] |= 1 << (c % 64)
	if flags&FoldCase != 0 && (c|0x20)-'a' < 26 {
		s.add(c^0x20, 0)
	}
}

func (s *byteSet) addRange(low, high byte, flags Flags) {
	for c := int(low); c <= int(high); c++ {
		s.add(byte(c), flags)
	}
}

func (s *byteSet) intersect(other byteSet) {
	for i := range s {
		s[i] &= other[i]
	}
}

// namedClasses gives each POSIX class as pairs of first and last byte.
var namedClasses = map[string]string{
	"alnum": "09AZaz", "alpha": "AZaz", "blank": "\t\t  ", "cntrl": "\x00\x1f\x7f\x7f",
	"digit": "09", "graph": "!~", "lower": "az", "print": " ~",
	"punct": "!/:@[`{~", "space": "\t\n\r\r  ", "upper": "AZ", "xdigit": "09AFaf",
}

// compileClass reads the bracket expression that text begins with. Its length is 0 if it is malformed.
func compileClass(text string, flags Flags) (set byteSet, length int) {
	rest := text[1:]
	negated := strings.HasPrefix(rest, "!") || strings.HasPrefix(rest, "^")
	if negated {
		rest = rest[1:]
	}
	fromBracket := text // found once, not again for every "[:"
	for first := true; first || !strings.HasPrefix(rest, "]"); first = false {
		if len(fromBracket) > len(rest) {
			fromBracket = rest[max(strings.IndexByte(rest, ']'), 0):]
		}
		if !strings.HasPrefix(fromBracket, "]") {
			return set, 0
		}
		var ok bool
		if rest, ok = set.addMember(rest, len(rest)-len(fromBracket), flags); !ok {
			return set, 0
		}
	}
	if negated {
		set = byteSet{^set[0], ^set[1], ^set[2], ^set[3]}
	}
	return set, len(text) - len(rest) + 1
}

// addMember takes one byte, range or named class from the start of text, whose first "]" is at bracket.
func (s *byteSet) addMember(text string, bracket int, flags Flags) (rest string, ok bool) {
	if inner, named := strings.CutPrefix(text[:bracket], "[:"); named {
		if name, closed := strings.CutSuffix(inner, ":"); closed {
			pairs, known := namedClasses[name]
			for ; pairs != ""; pairs = pairs[2:] {
				s.addRange(pairs[0], pairs[1], flags)
			}
			return text[bracket+1:], known
		}
	}
	low, rest, ok := cutByte(text)
	s.add(low, flags)
	if len(rest) > 1 && rest[0] == '-' && rest[1] != ']' {
		var high byte
		high, rest, ok = cutByte(rest[1:])
		s.addRange(low, high, flags)
	}
	return rest, ok
}

func cutByte(text string) (c byte, rest string, ok bool) {
	if text = strings.TrimPrefix(text, `\`); text == "" {
		return 0, "", false
	}
	return text[0], text[1:], true
}
