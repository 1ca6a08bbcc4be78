// Package trace explains Git's wire protocol, from a proxied HTTP exchange or from a saved body.
package trace

import (
	"packd/internal/git/object"
	"packd/internal/git/refs"
)

// Side is who sent something. It is empty while that cannot be told.
type Side string

// The sides.
const (
	Client Side = "client"
	Server Side = "server"
)

// Kind is what a record describes.
type Kind string

// The kinds of record.
const (
	KindRequest      Kind = "request"
	KindResponse     Kind = "response"
	KindHeader       Kind = "header"
	KindPacket       Kind = "packet"
	KindFlush        Kind = "flush"
	KindDelim        Kind = "delim"
	KindResponseEnd  Kind = "response-end"
	KindCapability   Kind = "capability"
	KindPackHeader   Kind = "pack-header"
	KindPackEntry    Kind = "pack-entry"
	KindPackChecksum Kind = "pack-checksum"
	KindData         Kind = "data"
	KindNote         Kind = "note"
	KindError        Kind = "error"
)

// Record is one line of a trace.
type Record struct {
	Exchange int  `json:"exchange,omitempty"` // counts a proxy's requests from 1
	From     Side `json:"from,omitempty"`
	Kind     Kind `json:"kind"`

	// Offset and Length place the record in its body, once any gzip is undone. If Nested, they
	// count only the bytes that side-band 1 carries. Records with a length cover each without gaps.
	Nested bool   `json:"nested,omitempty"`
	Offset *int64 `json:"offset,omitempty"`
	Length int64  `json:"length,omitempty"`
	Band   int    `json:"band,omitempty"`

	Text    string `json:"text,omitempty"` // what was said
	Meaning string `json:"meaning,omitempty"`

	Status int        `json:"status,omitempty"`
	ID     *object.ID `json:"id,omitempty"`
	Old    *object.ID `json:"old,omitempty"`
	New    *object.ID `json:"new,omitempty"`
	Ref    refs.Name  `json:"ref,omitempty"`
	Action Action     `json:"action,omitempty"`
}

// Action is what a push command does to its ref.
type Action string

// The actions.
const (
	Create Action = "create"
	Update Action = "update"
	Delete Action = "delete"
)
