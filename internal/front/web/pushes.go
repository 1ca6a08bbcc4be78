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
	"packd/internal/gates/pushlog"
	"packd/internal/git/object"
	"packd/internal/host"
)

const (
	pushesPerPage = 30
	refsPerPush   = 12
	// pushesMemory is for a page of entries, each with the most refs that the log keeps.
	pushesMemory = (pushesPerPage + 1) * 200 * limits.KiB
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
	choice := pushlog.Query{Repo: req.handle.ID, Refused: query.Has("refused"), Before: pushlog.Serial(before), Limit: pushesPerPage + 1}
	if err := req.reserve(pushesMemory); err != nil {
		return err
	}
	entries, err := req.Pushes.List(req.ctx, choice)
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
		for _, ref := range req.shownRefs(entry) {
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
	for _, ref := range req.shownRefs(entry) {
		listed.Updates = append(listed.Updates, req.listUpdate(ref, linked))
	}
	listed.More += len(entry.Refs) - len(listed.Updates)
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
