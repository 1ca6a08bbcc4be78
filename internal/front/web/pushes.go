package web

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"packd/internal/base/display"
	"packd/internal/base/limits"
	"packd/internal/base/perm"
	"packd/internal/base/throttle"
	"packd/internal/gates/pushlog"
	"packd/internal/git/object"
	"packd/internal/host"
)

const (
	pushesPerPage = 30
	refsPerPush   = 12

	// The log keeps up to 750 KiB of a push, so it is read a few entries at a time.
	pushesPerRead   = 4
	pushReadMemory  = 8 * limits.MiB // for those, and the JSON of one
	shownPushMemory = 72 * limits.KiB
)

type pushesPage struct {
	Chart   chart
	Filters []tab
	Pushes  []listedPush
	Pager   pager
}

type listedPush struct {
	pushlog.Entry
	Who, Facts string
	Updates    []listedUpdate
	More       int
}

type listedUpdate struct {
	Ref            string
	Old, New       *Link
	Reason, Advice string
}

// maySeePushes is true for writers. In a repository that Nostr events govern, only admins have that role.
func (req *request) maySeePushes(handle *host.Handle) bool {
	return handle.Access.Role >= perm.Write || req.caller.User.Admin
}

func (req *repoRequest) pushes() error {
	if !req.maySeePushes(req.handle) {
		return host.Refuse(host.Denied, "pushes are shown only to those who may write to this repository")
	}
	query, here := req.r.URL.Query(), req.links.section("pushes")
	before, _ := strconv.ParseInt(query.Get("before"), 10, 64)
	choice := pushlog.Query{Repo: req.handle.ID, Refused: query.Has("refused"), Before: pushlog.Serial(before)}
	entries, err := req.readPushes(choice, pushesPerPage+1)
	if err != nil {
		return err
	}
	activity, err := req.pushChart()
	if err != nil {
		return err
	}
	page := pushesPage{Chart: activity, Filters: []tab{
		{Link: Link{"All", here}, Current: !choice.Refused},
		{Link: Link{"Refused", here + "?refused"}, Current: choice.Refused},
	}}
	if len(entries) > pushesPerPage {
		entries = entries[:pushesPerPage]
		page.Pager.Next = req.withQuery("before", fmt.Sprint(entries[pushesPerPage-1].Serial))
	}
	linked, err := req.commitsWithPages(entries)
	if err != nil {
		return fmt.Errorf("find the pushed commits: %w", err)
	}
	for _, entry := range entries {
		page.Pushes = append(page.Pushes, req.listPush(entry, linked))
	}
	return req.render("pushes", "Pushes", page)
}

// readPushes returns up to count entries, with only the refs that a page shows.
func (req *repoRequest) readPushes(choice pushlog.Query, count int) (entries []pushlog.Entry, err error) {
	kept := shownPushMemory * limits.Bytes(count)
	memory, err := throttle.Reserve(req.ctx, kept+pushReadMemory)
	if err != nil {
		return nil, err
	}
	defer memory.Shrink(kept)
	for len(entries) < count {
		choice.Limit = min(pushesPerRead, count-len(entries))
		read, err := req.Pushes.List(req.ctx, choice)
		if err != nil {
			return nil, err
		}
		for _, entry := range read {
			entries = append(entries, req.trimPush(entry))
			choice.Before = entry.Serial
		}
		if len(read) < choice.Limit {
			break
		}
	}
	return entries, nil
}

func (req *repoRequest) trimPush(entry pushlog.Entry) pushlog.Entry {
	shown := req.shownRefs(entry)
	entry.MoreRefs += len(entry.Refs) - len(shown)
	entry.Refs = shown
	if entry.Certificate != nil {
		entry.Certificate.Text = nil
	}
	return entry
}

// shownRefs returns the updates of a push that its page lists.
func (req *repoRequest) shownRefs(entry pushlog.Entry) (shown []pushlog.Ref) {
	for _, ref := range entry.Refs {
		if len(shown) < refsPerPush && req.names.Scope.Visible(ref.Name) {
			shown = append(shown, ref)
		}
	}
	return shown
}

// commitsWithPages returns the ids in accepted updates that lead to a commit which a visible ref still reaches.
func (req *repoRequest) commitsWithPages(entries []pushlog.Entry) (object.IDSet, error) {
	var ids []object.ID
	for _, entry := range entries {
		for _, ref := range entry.Refs {
			if ref.Verdict == pushlog.Accepted {
				ids = append(ids, ref.Old, ref.New)
			}
		}
	}
	ids = slices.DeleteFunc(ids, func(id object.ID) bool {
		if id.IsZero() {
			return true
		}
		_, kind, err := req.view.Peel(id) // fails for one that was pruned
		return err != nil || kind != object.TypeCommit
	})
	gone, err := req.view.Unreachable(req.ctx, req.names.Scope, ids)
	if err != nil {
		return nil, err
	}
	found := object.IDSet{}
	for _, id := range ids {
		if !slices.Contains(gone, id) {
			found.Add(id)
		}
	}
	return found, nil
}

func (req *repoRequest) listPush(entry pushlog.Entry, linked object.IDSet) listedPush {
	listed := listedPush{Entry: entry, Who: cmp.Or(label(string(entry.User)), "anonymous"), Facts: string(entry.Protocol), More: entry.MoreRefs}
	if entry.Objects > 0 {
		listed.Facts += fmt.Sprintf(" · %s, %s", count(entry.Objects, "object"), entry.Bytes)
	}
	if entry.Certificate != nil && entry.Certificate.Valid {
		listed.Facts += " · signed"
	}
	for _, ref := range entry.Refs {
		listed.Updates = append(listed.Updates, req.listUpdate(ref, linked))
	}
	return listed
}

func (req *repoRequest) listUpdate(ref pushlog.Ref, linked object.IDSet) listedUpdate {
	link := func(id object.ID, landed bool) *Link {
		switch {
		case id.IsZero():
			return nil
		case landed && linked.Has(id):
			return &Link{short(id), req.links.commit(id)}
		}
		return &Link{Text: short(id)}
	}
	landed := ref.Verdict == pushlog.Accepted
	return listedUpdate{
		Ref: label(strings.TrimPrefix(string(ref.Name), branches)), Old: link(ref.Old, landed), New: link(ref.New, landed),
		Reason: display.Safe(ref.Reason), Advice: display.SafeLines(ref.Advice),
	}
}
