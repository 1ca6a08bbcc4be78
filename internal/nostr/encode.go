package nostr

import (
	"encoding/hex"
	"strconv"
)

// controls says what becomes of the control characters that have no short escape.
type controls bool

const (
	rawControls     controls = false // as NIP-01 hashes them
	escapedControls controls = true  // as JSON requires
)

// MarshalJSON writes the event in compact form.
func (e *Event) MarshalJSON() ([]byte, error) { return e.json(), nil }

func (e *Event) json() []byte {
	b := make([]byte, 0, 512+len(e.Content))
	b = hex.AppendEncode(append(b, `{"id":"`...), e.ID[:])
	b = hex.AppendEncode(append(b, `","pubkey":"`...), e.PubKey[:])
	b = strconv.AppendInt(append(b, `","created_at":`...), int64(e.CreatedAt), 10)
	b = strconv.AppendInt(append(b, `,"kind":`...), int64(e.Kind), 10)
	b = appendTags(append(b, `,"tags":`...), e.Tags, escapedControls)
	b = appendString(append(b, `,"content":`...), e.Content, escapedControls)
	b = hex.AppendEncode(append(b, `,"sig":"`...), e.Sig[:])
	return append(b, `"}`...)
}

// appendSigned writes the text whose hash is the id.
func (e *Event) appendSigned(b []byte, mode controls) []byte {
	b = hex.AppendEncode(append(b, `[0,"`...), e.PubKey[:])
	b = strconv.AppendInt(append(b, `",`...), int64(e.CreatedAt), 10)
	b = strconv.AppendInt(append(b, ','), int64(e.Kind), 10)
	b = appendTags(append(b, ','), e.Tags, mode)
	b = appendString(append(b, ','), e.Content, mode)
	return append(b, ']')
}

func appendTags(b []byte, tags []Tag, mode controls) []byte {
	b = append(b, '[')
	for i, tag := range tags {
		if i > 0 {
			b = append(b, ',')
		}
		b = append(b, '[')
		for j, text := range tag {
			if j > 0 {
				b = append(b, ',')
			}
			b = appendString(b, text, mode)
		}
		b = append(b, ']')
	}
	return append(b, ']')
}

var shortEscapes = [256]byte{'"': '"', '\\': '\\', '\n': 'n', '\r': 'r', '\t': 't', '\b': 'b', '\f': 'f'}

// appendString stands in for encoding/json, which escapes more and so would change ids.
func appendString(b []byte, text string, mode controls) []byte {
	b = append(b, '"')
	for i := range len(text) {
		switch c := text[i]; {
		case shortEscapes[c] != 0:
			b = append(b, '\\', shortEscapes[c])
		case c < ' ' && mode == escapedControls:
			b = hex.AppendEncode(append(b, `\u00`...), []byte{c})
		default:
			b = append(b, c)
		}
	}
	return append(b, '"')
}
