package grasp

import (
	"context"
	"database/sql"
	"fmt"

	"packd/internal/base/ident"
	"packd/internal/nostr"
	"packd/internal/records/database"
)

// Schema is GRASP's tables, beside nostr.Schema. Rows name an identifier by its digest.
// The unique folded path prevents two copies from sharing a directory where the file system ignores case.
var Schema = database.Schema{Component: "grasp", Steps: []database.Step{database.SQL(`
	CREATE TABLE grasp_projects (
		project TEXT PRIMARY KEY, identifier TEXT NOT NULL, revision BIGINT NOT NULL, unsettled BIGINT NOT NULL);
	CREATE INDEX grasp_projects_unsettled ON grasp_projects (unsettled) WHERE unsettled = 1;
	CREATE TABLE grasp_copies (
		path TEXT PRIMARY KEY, folded TEXT NOT NULL UNIQUE, project TEXT NOT NULL, owner BYTEA NOT NULL,
		offline_until BIGINT NOT NULL, prepared BIGINT NOT NULL, applied BYTEA NOT NULL, head TEXT NOT NULL,
		size BIGINT NOT NULL, UNIQUE (project, owner));
	CREATE INDEX grasp_copies_owner ON grasp_copies (owner);
	CREATE INDEX grasp_copies_offline ON grasp_copies (offline_until) WHERE offline_until > 0;
	CREATE TABLE grasp_uploads (
		path TEXT NOT NULL, event BYTEA NOT NULL, expires BIGINT NOT NULL, PRIMARY KEY (path, event));
	CREATE INDEX grasp_uploads_event ON grasp_uploads (event)`),
}}

// A revision is a random number that every transaction on a project replaces. It keys the cache,
// which therefore is never stale, whichever node made the change.
type revision int64

func (s *Service) load(ctx context.Context, id identifier) (*project, error) {
	var v revision
	found, err := s.DB.Lookup(ctx, `SELECT revision FROM grasp_projects WHERE project = $1`, []any{id.digest()}, &v)
	if err != nil {
		return nil, fmt.Errorf("look up the GRASP identifier %.80q: %w", id, err)
	}
	if !found {
		return &project{identifier: id}, nil
	}
	return s.loadRevision(ctx, id, v)
}

// loadCopy finds the repository at a path. The copy is nil unless it is online.
func (s *Service) loadCopy(ctx context.Context, path ident.Repo) (*project, *hostedCopy, error) {
	var id identifier
	var v revision
	found, err := s.DB.Lookup(ctx, `SELECT p.identifier, p.revision FROM grasp_copies c
		JOIN grasp_projects p ON p.project = c.project WHERE c.path = $1`, []any{string(path)}, &id, &v)
	if err != nil {
		return nil, nil, fmt.Errorf("look up the GRASP repository %s: %w", path, err)
	}
	if !found {
		return nil, nil, nil
	}
	p, err := s.loadRevision(ctx, id, v)
	if err != nil {
		return nil, nil, err
	}
	return p, first(p.copies, func(c *hostedCopy) bool { return c.path == path && c.online() }), nil
}

func (s *Service) loadRevision(ctx context.Context, id identifier, v revision) (*project, error) {
	if p, ok := s.projects.Get(v); ok {
		return p, nil
	}
	p := &project{identifier: id, revision: v, announcements: map[nostr.PubKey]*announcement{}}
	cost, err := s.loadEvents(ctx, p)
	if err != nil {
		return nil, fmt.Errorf("load the events of %.80q: %w", id, err)
	}
	if p.copies, err = s.loadCopies(ctx, id); err != nil {
		return nil, fmt.Errorf("list the repositories of %.80q: %w", id, err)
	}
	live := p.rolesByAuthor(served, held)
	for _, c := range p.copies {
		if c.online() {
			c.maintainers = live.maintainers(c.owner)
		}
	}
	s.projects.Add(v, p, cost)
	return p, nil
}

func (s *Service) loadEvents(ctx context.Context, p *project) (cost int64, err error) {
	filter := nostr.Tagged('d', string(p.identifier))
	filter.Kinds = []nostr.Kind{kindAnnouncement, kindState}
	matches, err := s.store.Search(ctx, filter, served, held, dormant, withdrawn)
	if err != nil {
		return 0, err
	}
	for _, match := range matches {
		e, err := s.parse(ctx, match.ID)
		switch {
		case err != nil:
			return 0, err
		case e.Event == nil || identifierOf(e.Event) != p.identifier: // gone since, or matched by a second d tag
		case e.Kind == kindState:
			p.states = append(p.states, &state{e.Event, match.Status, e.listing})
		case p.announcements[e.PubKey] == nil:
			p.announcements[e.PubKey] = &announcement{e.Event, match.Status, e.roles}
		}
		cost += e.cost
	}
	return cost + 1024, nil
}

// A parsedEvent is cached across revisions of its project, so that reloading the project costs a single search.
type parsedEvent struct {
	*nostr.Event
	roles   *roles
	listing *listing
	cost    int64 // roughly its bytes in memory
}

func (s *Service) parse(ctx context.Context, id nostr.ID) (parsedEvent, error) {
	if e, ok := s.parsed.Get(id); ok {
		return e, nil
	}
	entry, err := s.store.Get(ctx, id)
	if entry.Event == nil {
		return parsedEvent{}, err
	}
	text, _ := entry.MarshalJSON() // cannot fail
	e := parsedEvent{Event: entry.Event, cost: 4 * int64(len(text))}
	if e.Kind == kindState {
		e.listing = parseListing(e.Event)
	} else {
		e.roles = new(parseRoles(e.Event))
	}
	s.parsed.Add(id, e, e.cost)
	return e, nil
}

func (s *Service) loadCopies(ctx context.Context, id identifier) ([]*hostedCopy, error) {
	return database.Collect(ctx, s.DB, func(rows *sql.Rows, row **hostedCopy) error {
		c := &hostedCopy{}
		*row = c
		return rows.Scan(&c.path, &c.owner, &c.offlineUntil, &c.prepared, &c.applied, &c.head)
	}, `SELECT path, owner, offline_until, prepared, applied, head FROM grasp_copies WHERE project = $1 ORDER BY path`, id.digest())
}
