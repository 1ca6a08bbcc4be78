package fsck

import "strings"

// MessageID is a kind of fault. Its String is the name used in Git's fsck.<id> settings.
type MessageID uint8

// The faults of trees come first, so that a tree's findings fit in one word.
const (
	badTree MessageID = iota
	gitmodulesSymlink
	gitattributesSymlink
	gitignoreSymlink
	mailmapSymlink
	nullSha1
	fullPathname
	hasDot
	hasDotdot
	hasDotgit
	zeroPaddedFilemode
	badFilemode
	duplicateEntries
	treeNotSorted
	largePathname

	nulInHeader
	unterminatedHeader
	missingTree
	badTreeSha1
	badParentSha1
	missingAuthor
	multipleAuthors
	missingCommitter
	nulInCommit

	missingNameBeforeEmail // the first that is inPerson
	missingEmail
	badName
	missingSpaceBeforeEmail
	badEmail
	missingSpaceBeforeDate
	badDate
	zeroPaddedDate
	badDateOverflow
	badTimezone // and the last

	missingObject
	badObjectSha1
	missingTypeEntry
	badType
	missingTagEntry
	badTagName
	missingTaggerEntry
	extraHeaderEntry
	unknownType

	gitmodulesMissing
	gitmodulesBlob
	gitmodulesLarge
	gitmodulesParse
	gitmodulesName
	gitmodulesURL
	gitmodulesPath
	gitmodulesUpdate
	gitattributesMissing
	gitattributesBlob
	gitattributesLarge
	gitattributesLineLength

	messageCount
)

type severity uint8

const (
	unset severity = iota
	ignore
	warnOnce // one warning for all objects together
	warn
	refuse
	fatal // cannot be demoted
)

// messages gives each fault's name and its severity in a push. A harmless fault is found in
// real old histories, and does not fail `git fsck`.
var messages = [messageCount]struct {
	name     string
	severity severity
	harmless bool
}{
	badTree:                 {"badTree", refuse, false},
	gitmodulesSymlink:       {"gitmodulesSymlink", refuse, false},
	gitattributesSymlink:    {"gitattributesSymlink", warn, false},
	gitignoreSymlink:        {"gitignoreSymlink", warn, false},
	mailmapSymlink:          {"mailmapSymlink", warn, false},
	nullSha1:                {"nullSha1", refuse, true},
	fullPathname:            {"fullPathname", refuse, false},
	hasDot:                  {"hasDot", refuse, false},
	hasDotdot:               {"hasDotdot", refuse, false},
	hasDotgit:               {"hasDotgit", refuse, false},
	zeroPaddedFilemode:      {"zeroPaddedFilemode", refuse, true},
	badFilemode:             {"badFilemode", warn, true},
	duplicateEntries:        {"duplicateEntries", refuse, false},
	treeNotSorted:           {"treeNotSorted", refuse, false},
	largePathname:           {"largePathname", refuse, false},
	nulInHeader:             {"nulInHeader", fatal, false},
	unterminatedHeader:      {"unterminatedHeader", fatal, false},
	missingTree:             {"missingTree", refuse, false},
	badTreeSha1:             {"badTreeSha1", refuse, false},
	badParentSha1:           {"badParentSha1", refuse, false},
	missingAuthor:           {"missingAuthor", refuse, false},
	multipleAuthors:         {"multipleAuthors", refuse, false},
	missingCommitter:        {"missingCommitter", refuse, false},
	nulInCommit:             {"nulInCommit", refuse, true},
	missingNameBeforeEmail:  {"missingNameBeforeEmail", refuse, false},
	missingEmail:            {"missingEmail", refuse, false},
	badName:                 {"badName", refuse, false},
	missingSpaceBeforeEmail: {"missingSpaceBeforeEmail", refuse, false},
	badEmail:                {"badEmail", refuse, false},
	missingSpaceBeforeDate:  {"missingSpaceBeforeDate", refuse, false},
	badDate:                 {"badDate", refuse, false},
	zeroPaddedDate:          {"zeroPaddedDate", refuse, false},
	badDateOverflow:         {"badDateOverflow", refuse, false},
	badTimezone:             {"badTimezone", refuse, false},
	missingObject:           {"missingObject", refuse, false},
	badObjectSha1:           {"badObjectSha1", refuse, false},
	missingTypeEntry:        {"missingTypeEntry", refuse, false},
	badType:                 {"badType", refuse, false},
	missingTagEntry:         {"missingTagEntry", refuse, false},
	badTagName:              {"badTagName", warn, true},
	missingTaggerEntry:      {"missingTaggerEntry", warn, true},
	extraHeaderEntry:        {"extraHeaderEntry", ignore, false},
	unknownType:             {"unknownType", refuse, false},
	gitmodulesMissing:       {"gitmodulesMissing", refuse, false},
	gitmodulesBlob:          {"gitmodulesBlob", refuse, false},
	gitmodulesLarge:         {"gitmodulesLarge", refuse, false},
	gitmodulesParse:         {"gitmodulesParse", warn, false},
	gitmodulesName:          {"gitmodulesName", refuse, false},
	gitmodulesURL:           {"gitmodulesUrl", refuse, false},
	gitmodulesPath:          {"gitmodulesPath", refuse, false},
	gitmodulesUpdate:        {"gitmodulesUpdate", refuse, false},
	gitattributesMissing:    {"gitattributesMissing", refuse, false},
	gitattributesBlob:       {"gitattributesBlob", refuse, false},
	gitattributesLarge:      {"gitattributesLarge", refuse, false},
	gitattributesLineLength: {"gitattributesLineLength", refuse, false},
}

// otherMessages are valid in Git's settings but cannot arise from a pushed object.
var otherMessages = strings.Fields(strings.ToLower(`
	badGpgsig badHeaderContinuation badHeadTarget badPackedRefEntry badPackedRefHeader badReferentName
	badRefContent badRefFiletype badRefName badRefOid badReftableTableName emptyName emptyPackedRefsFile
	missingTag missingTreeObject missingType packedRefEntryNotTerminated packedRefUnsorted refMissingNewline
	symlinkRef symrefTargetIsNotARef trailingRefContent`))

// inPerson reports a fault in the name, address or date of an author, committer or tagger. Old tools wrote
// such lines. They fail `git fsck`, but Git reads them, and they do not affect what is checked out.
func (m MessageID) inPerson() bool { return missingNameBeforeEmail <= m && m <= badTimezone }

func (m MessageID) String() string { return messages[m].name }

func findMessage(name string) (MessageID, bool) {
	for m := range messageCount {
		if strings.EqualFold(m.String(), name) {
			return m, true
		}
	}
	return 0, false
}
