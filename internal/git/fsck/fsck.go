// Package fsck checks pushed objects as Git's receive.fsckObjects does, with Git's message ids.
package fsck

import (
	"fmt"
	"sync"
	"sync/atomic"

	"packd/internal/git/object"
)

// maxWarnings keeps a history with the same harmless fault in every tree from flooding the pusher's terminal.
const maxWarnings = 100

// Error is a fault found in an object.
type Error struct {
	Object  object.ID
	Message MessageID
	Detail  string
}

func (e *Error) Error() string {
	return fmt.Sprintf("object %s: %s: %s", e.Object, e.Message, e.Detail)
}

// Checker checks the objects of one push. It is safe for concurrent use.
type Checker struct {
	format   object.Format
	settings Settings
	trees    atomic.Int64
	recent   sync.Pool // of *recentTrees

	mu         sync.Mutex
	warnings   int
	odd        oddObjects
	modules    map[object.ID]struct{} // what trees name as .gitmodules
	attributes map[object.ID]struct{} // and as .gitattributes
}

// New returns a Checker. The zero Settings are Git's defaults for a push.
func New(format object.Format, settings Settings) *Checker {
	if settings.maxName == 0 {
		settings.maxName = defaultMaxName
	}
	for _, name := range settings.unknown {
		if settings.Warn != nil {
			settings.Warn(fmt.Sprintf("skipping unknown msg id '%s'", name))
		}
	}
	return &Checker{
		format: format, settings: settings,
		modules: map[object.ID]struct{}{}, attributes: map[object.ID]struct{}{},
	}
}

// Check returns an *Error if the object must be refused. It keeps no reference to data.
// Blobs always pass: those that matter are found through trees and checked by Finish.
func (c *Checker) Check(id object.ID, kind object.Type, data []byte) error {
	switch kind {
	case object.TypeTree:
		return c.checkTree(id, data)
	case object.TypeCommit:
		return c.checkCommit(id, data)
	case object.TypeTag:
		return c.checkTag(id, data)
	case object.TypeBlob:
		return nil
	}
	return c.report(id, unknownType, kind.String())
}

// report turns a finding into an error, a warning or nothing, as the settings say.
func (c *Checker) report(id object.ID, message MessageID, detail string) error {
	level := c.settings.severity(message)
	if _, skipped := c.settings.skip[id]; skipped || level == ignore {
		return nil
	}
	fault := &Error{Object: id, Message: message, Detail: detail}
	if level > warn {
		return fault
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if level == warnOnce {
		c.odd.add(fault)
		return nil
	}
	c.warnings++
	switch {
	case c.settings.Warn == nil:
	case c.warnings <= maxWarnings:
		c.settings.Warn(fault.Error())
	case c.warnings == maxWarnings+1:
		c.settings.Warn("further warnings about objects are not shown")
	}
	return nil
}
