package fsck

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"packd/internal/git/gitconfig"
	"packd/internal/git/object"
)

const maxAttributesLine = 2048

// blobKind is a file whose content Git acts on when it checks a tree out.
type blobKind struct {
	name                    string
	maxSize                 int64
	missing, notBlob, large MessageID
	check                   func(*Checker, object.ID, io.Reader) error
}

var (
	// A .gitmodules is parsed in memory, so its bound is lower than Git's, and far above any real one.
	modulesFile = blobKind{".gitmodules", 8 << 20, gitmodulesMissing, gitmodulesBlob, gitmodulesLarge, (*Checker).checkModules}

	attributesFile = blobKind{".gitattributes", 100 << 20, gitattributesMissing, gitattributesBlob, gitattributesLarge, (*Checker).checkAttributes}
)

func (c *Checker) remember(set map[object.ID]struct{}, id object.ID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	set[id] = struct{}{}
}

// Finish checks the .gitmodules and .gitattributes that the trees name, be they new or not.
// Call it after the last Check. It then gives the one warning about malformed names, addresses and dates.
func (c *Checker) Finish(objects object.Reader) error {
	if err := c.checkBlobs(objects, c.modules, &modulesFile); err != nil {
		return err
	}
	if err := c.checkBlobs(objects, c.attributes, &attributesFile); err != nil {
		return err
	}
	c.warnOfOddObjects()
	return nil
}

func (c *Checker) checkBlobs(objects object.Reader, ids map[object.ID]struct{}, kind *blobKind) error {
	for _, id := range slices.SortedFunc(maps.Keys(ids), object.ID.Compare) {
		if err := c.checkBlob(objects, id, kind); err != nil {
			return err
		}
	}
	return nil
}

func (c *Checker) checkBlob(objects object.Reader, id object.ID, kind *blobKind) error {
	found, size, err := objects.Stat(id)
	switch {
	case errors.Is(err, object.ErrMissing):
		return c.report(id, kind.missing, "unable to read "+kind.name)
	case err != nil:
		return err
	case found != object.TypeBlob:
		return c.report(id, kind.notBlob, kind.name+" is not a file")
	case size > kind.maxSize:
		return c.report(id, kind.large, kind.name+" is too large to parse")
	}
	_, _, content, err := objects.Stream(id)
	if err != nil {
		return err
	}
	defer content.Close()
	return kind.check(c, id, content)
}

func (c *Checker) checkModules(id object.ID, content io.Reader) error {
	data, err := io.ReadAll(content)
	if err != nil {
		return err
	}
	cfg, syntax := gitconfig.Parse(data)
	for _, entry := range cfg.Entries() {
		if err := c.checkSubmodule(id, entry); err != nil {
			return err
		}
	}
	if syntax != nil {
		return c.report(id, gitmodulesParse, "could not parse .gitmodules")
	}
	return nil
}

func (c *Checker) checkSubmodule(id object.ID, entry gitconfig.Entry) error {
	// Git's own strings end at a NUL, which can turn part of a subsection into the key.
	entry.Key, _, _ = strings.Cut(entry.Key, "\x00")
	value, _, _ := strings.Cut(entry.Value, "\x00")
	section, name, key := entry.Split()
	if section != "submodule" || strings.Count(entry.Key, ".") < 2 {
		return nil
	}
	disallow := func(message MessageID, what, text string) error {
		return c.report(id, message, fmt.Sprintf("disallowed submodule %s: %.200q", what, text))
	}
	if !safeSubmoduleName(name) {
		if err := disallow(gitmodulesName, "name", name); err != nil {
			return err
		}
	}
	switch {
	case key == "url" && !safeSubmoduleURL(value):
		return disallow(gitmodulesURL, "url", value)
	case key == "path" && strings.HasPrefix(value, "-"):
		return disallow(gitmodulesPath, "path", value)
	case key == "update" && strings.HasPrefix(value, "!"):
		return disallow(gitmodulesUpdate, "update setting", value)
	}
	return nil
}

// checkAttributes reads up to the first NUL, as Git does.
func (c *Checker) checkAttributes(id object.ID, content io.Reader) error {
	lines := bufio.NewReaderSize(content, 2*maxAttributesLine)
	for {
		line, err := lines.ReadSlice('\n')
		text, _, ended := bytes.Cut(bytes.TrimSuffix(line, []byte("\n")), []byte{0})
		switch {
		case len(text) >= maxAttributesLine:
			return c.report(id, gitattributesLineLength, ".gitattributes has a line that is too long to parse")
		case ended || errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		}
	}
}
