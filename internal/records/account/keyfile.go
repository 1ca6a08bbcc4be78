package account

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"packd/internal/base/textfile"
)

const (
	pgpHeader  = "-----BEGIN PGP PUBLIC KEY BLOCK-----"
	ssh2Header = "---- BEGIN SSH2 PUBLIC KEY ----"
)

// blockParsers read the lines of a block, by the label in its markers.
var blockParsers = map[string]func(lines []string) ([]Key, error){
	"PGP PUBLIC KEY BLOCK": parseArmored,
	"SSH2 PUBLIC KEY":      parseSSH2,
	"PUBLIC KEY":           parsePEM,
	"RSA PUBLIC KEY":       parsePEM,
}

var (
	// marker begins or ends a block that holds a key.
	marker = regexp.MustCompile(`-{4}[- ](BEGIN|END) ([A-Z0-9 ]*(?:KEY|KEY BLOCK|CERTIFICATE))[- ]-{4}`)
	// keyLike is a line that somebody meant for a key, even if it is damaged.
	keyLike = regexp.MustCompile(`(ssh-(rsa|dss|ed25519)|ecdsa-sha2-)|\bAAAA[B-K][A-Za-z0-9+/]{12}|(BEGIN|END) [A-Z0-9 ]*KEY`)
)

var errPrivateKey = errors.New("this is a private key: give the public one, from the .pub file or from `gpg --export --armor`")

// ParseKeys reads a file of public keys, in any mix of OpenSSH lines, the RFC 4716 form that PuTTY
// saves, PEM, and OpenPGP, armored or binary. If it cannot take one key, it takes none.
func ParseKeys(data []byte) (keys []Key, err error) {
	text, err := decodeKeyFile(data)
	if err != nil {
		return nil, err
	}
	if strings.Contains(text, "PuTTY-User-Key-File") {
		return nil, errPrivateKey
	}
	lines := splitKeyFile(text)
	// Blocks are passed around with words beside them, as in a mail or a project's KEYS file.
	hasProse := slices.ContainsFunc(lines, func(line keyLine) bool { return line.label != "" })
	for len(lines) > 0 {
		var found []Key
		line, used := lines[0], 1
		switch {
		case line.label != "":
			found, used, err = parseBlock(lines)
		case line.text == "" || line.text[0] == '#':
		case !hasProse || keyLike.MatchString(line.text):
			found, err = parseOpenSSH(line)
		}
		if err != nil {
			return nil, err
		}
		keys = append(keys, found...)
		lines = lines[used:]
	}
	if len(keys) == 0 {
		return nil, errors.New("it holds no key")
	}
	return keys, nil
}

// spaces undoes what word processors put in, and the byte-order marks of files that were joined.
var spaces = strings.NewReplacer("\u00a0", " ", "\ufeff", "", "\u200b", "")

func decodeKeyFile(data []byte) (string, error) {
	data, err := armorPackets(data)
	if err != nil {
		return "", err
	}
	if bytes.IndexByte(data, 0) >= 0 && keyLike.Match(data) {
		return "", errors.New("it mixes plain text with UTF-16 or binary data: save it as UTF-8, or give each key in a file of its own")
	}
	decoded, err := textfile.Decode(data)
	if err != nil {
		// Keys are ASCII, so a comment in some code page need not stand in their way.
		decoded, err = textfile.Decode(bytes.ToValidUTF8(data, []byte("?")))
	}
	return spaces.Replace(string(decoded)), err
}

// keyLine is a line of a key file, or a part of one.
type keyLine struct {
	number int
	text   string
	label  string // set in a marker
	begins bool
}

// splitKeyFile gives each marker a line of its own, since a file that was joined to the next may have lacked its last line feed.
func splitKeyFile(text string) (lines []keyLine) {
	for i, rest := range strings.Split(text, "\n") {
		add := func(text string) { lines = append(lines, keyLine{number: i + 1, text: strings.TrimSpace(text)}) }
		at := marker.FindStringSubmatchIndex(rest)
		if at == nil || strings.HasPrefix(strings.TrimSpace(rest), "#") {
			add(rest)
			continue
		}
		for ; at != nil; at = marker.FindStringSubmatchIndex(rest) {
			if before := rest[:at[0]]; strings.TrimSpace(before) != "" {
				add(before)
			}
			lines = append(lines, keyLine{number: i + 1, text: rest[at[0]:at[1]], label: rest[at[4]:at[5]], begins: rest[at[2]:at[3]] == "BEGIN"})
			rest = rest[at[1]:]
		}
		if strings.TrimSpace(rest) != "" {
			add(rest)
		}
	}
	return lines
}

// parseBlock reads the block that lines begin with, and says how many it has.
func parseBlock(lines []keyLine) (keys []Key, used int, err error) {
	first := lines[0]
	parse, known := blockParsers[first.label]
	end := 1 + slices.IndexFunc(lines[1:], func(line keyLine) bool { return line.label != "" })
	switch {
	case strings.Contains(first.label, "PRIVATE") || strings.Contains(first.label, "SECRET"):
		err = errPrivateKey
	case !known:
		err = fmt.Errorf("a %s is neither an SSH key nor an OpenPGP key: remove it", first.label)
	case !first.begins:
		err = errors.New("a key ends here, but its BEGIN line is missing")
	case end == 0 || lines[end].begins:
		err = errors.New("a key begins here, but its END line is missing")
	default:
		var block []string
		for _, line := range lines[:end+1] {
			block = append(block, line.text)
		}
		keys, err = parse(block)
	}
	if err != nil {
		return nil, 0, fmt.Errorf("line %d: %w", first.number, err)
	}
	return keys, end + 1, nil
}
