package fsck

import (
	"fmt"

	"packd/internal/git/object"
)

// oddObjects gathers the faults that share one warning.
type oddObjects struct {
	ids     object.IDSet
	example *Error // of the lowest id, so that the order of checking does not show
}

func (o *oddObjects) add(fault *Error) {
	if o.example == nil {
		o.ids = object.IDSet{}
	}
	if o.example == nil || fault.Object.Compare(o.example.Object) < 0 {
		o.example = fault
	}
	o.ids.Add(fault.Object)
}

func (c *Checker) warnOfOddObjects() {
	example := c.odd.example
	if example == nil || c.settings.Warn == nil {
		return
	}
	text := fmt.Sprintf("object %s has a malformed name, address or date (%s)", example.Object, example.Message)
	if others := len(c.odd.ids) - 1; others > 0 {
		text += fmt.Sprintf(", as do %d more", others)
	}
	c.settings.Warn(text + "; that is allowed")
}
