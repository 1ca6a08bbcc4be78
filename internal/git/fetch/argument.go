package fetch

import (
	"bytes"
	"strconv"

	"packd/internal/git/object"
)

// Keyword is the first word of a line in a request.
type Keyword string

// The keywords of the fetch command, which protocol v0 shares in part.
const (
	Want           Keyword = "want"
	WantRef        Keyword = "want-ref"
	Have           Keyword = "have"
	Done           Keyword = "done"
	WaitForDone    Keyword = "wait-for-done"
	Shallow        Keyword = "shallow"
	Deepen         Keyword = "deepen"
	DeepenSince    Keyword = "deepen-since"
	DeepenNot      Keyword = "deepen-not"
	DeepenRelative Keyword = "deepen-relative"
	Filter         Keyword = "filter"
	ThinPack       Keyword = "thin-pack"
	OfsDelta       Keyword = "ofs-delta"
	IncludeTag     Keyword = "include-tag"
	NoProgress     Keyword = "no-progress"
	SidebandAll    Keyword = "sideband-all"
	PackfileURIs   Keyword = "packfile-uris"
)

// The keywords of the ls-refs and object-info commands.
const (
	Peel      Keyword = "peel"
	Symrefs   Keyword = "symrefs"
	Unborn    Keyword = "unborn"
	RefPrefix Keyword = "ref-prefix"
	Size      Keyword = "size"
	OID       Keyword = "oid"
)

// operand is what follows a keyword.
type operand uint8

const (
	noOperand operand = iota
	idOperand
	numberOperand
	textOperand
)

// syntax lists the commonest keywords first, since it is searched in order.
var syntax = []struct {
	keyword Keyword
	operand operand
}{
	{Want, idOperand}, {Have, idOperand}, {Shallow, idOperand}, {OID, idOperand},
	{WantRef, textOperand}, {RefPrefix, textOperand}, {DeepenNot, textOperand},
	{Filter, textOperand}, {PackfileURIs, textOperand},
	{Deepen, numberOperand}, {DeepenSince, numberOperand},
	{Done, noOperand}, {WaitForDone, noOperand}, {DeepenRelative, noOperand},
	{ThinPack, noOperand}, {OfsDelta, noOperand}, {IncludeTag, noOperand},
	{NoProgress, noOperand}, {SidebandAll, noOperand},
	{Peel, noOperand}, {Symrefs, noOperand}, {Unborn, noOperand}, {Size, noOperand},
}

// Argument is one line of a request.
type Argument struct {
	Keyword Keyword
	ID      object.ID
	Number  int64
	Text    string // a name or a filter; after an id, the capabilities of protocol v0
}

// ParseArgument reads a line, given without its line feed.
func ParseArgument(format object.Format, line []byte) (Argument, error) {
	word, rest, hasOperand := bytes.Cut(line, []byte(" "))
	for _, form := range syntax {
		if string(word) != string(form.keyword) || hasOperand != (form.operand != noOperand) {
			continue
		}
		arg := Argument{Keyword: form.keyword}
		var err error
		switch form.operand {
		case idOperand:
			hex, capabilities, _ := bytes.Cut(rest, []byte(" "))
			arg.ID, err = format.FromHex(hex)
			arg.Text = string(capabilities)
		case numberOperand:
			arg.Number, err = strconv.ParseInt(string(rest), 10, 64)
		case textOperand:
			arg.Text = string(rest)
		}
		if err != nil || arg.Number < 0 || arg.Keyword == Deepen && arg.Number == 0 {
			return Argument{}, malformed("invalid %s line: %s", arg.Keyword, quote(string(line)))
		}
		return arg, nil
	}
	return Argument{}, unexpectedLine(line)
}
