// Package policy is the gate that asks a service about each push, and lets it read the quarantine.
package policy

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"path/filepath"
	"sync"

	"packd/internal/base/limits"
	"packd/internal/config"
	"packd/internal/gates/webhook"
	"packd/internal/git/gate"
)

// maxAnswer leaves room for a message on each ref of a very large push.
const maxAnswer = 32 * limits.MiB

// Gate asks the service of the [policy] table, if there is one.
type Gate struct {
	gate.AllowAll
	Config *config.Live
	Log    *slog.Logger
	// URL is where this process is reached, unless policy.inspect_url says otherwise.
	URL func() string

	sessions sync.Map // tokenHash to *session
}

// question is what the service is sent.
type question struct {
	webhook.Push
	Quarantine quarantine `json:"quarantine"`
	Inspect    struct {
		URL   string `json:"url"`
		Token string `json:"token"`
	} `json:"inspect"`
}

// quarantine holds paths that are relative to the repository.
type quarantine struct {
	ObjectDir           string   `json:"object_dir"`
	AlternateObjectDirs []string `json:"alternate_object_dirs"`
}

func quarantineAt(dir string) quarantine {
	if dir == "" {
		return quarantine{"objects", []string{}}
	}
	return quarantine{"objects/" + filepath.Base(dir), []string{"objects"}}
}

// Inspect asks once about all pending commands. Without a well-formed answer it refuses them.
func (g *Gate) Inspect(ctx context.Context, p *gate.Push) error {
	service := g.Config.Current().Policy
	if service == nil {
		return nil
	}
	push, err := webhook.Describe(ctx, p)
	if err != nil {
		return err
	}
	dir, err := p.QuarantineDir()
	if err != nil {
		return err
	}
	q := question{Push: push, Quarantine: quarantineAt(dir)}
	q.Inspect.URL = cmp.Or(string(service.InspectURL), g.URL()) + Route + string(p.ID)
	q.Inspect.Token = rand.Text()

	reply, err := g.ask(ctx, service, p, q)
	if err == nil {
		reply.apply(p)
		return nil
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	g.Log.Error("the policy service is unavailable", "push", p.ID, "repo", p.Repo, "service", service.URL.String(), "error", err)
	return unavailable(err, service, p.ID)
}

var errBadAnswer = errors.New("its answer could not be understood")

func unavailable(cause error, service *config.Policy, id gate.ID) error {
	what := "it could not be reached"
	if errors.Is(cause, errBadAnswer) {
		what = errBadAnswer.Error()
	} else if errors.Is(cause, context.DeadlineExceeded) {
		what = fmt.Sprintf("it did not answer within %s", service.Timeout)
	}
	return &gate.Refusal{Reason: "the policy service is unavailable", Advice: fmt.Sprintf(
		"Every push needs the approval of this server's policy service, but %s.\n"+
			"Nothing was changed. Push again later, or give the server's administrator the id %s.", what, id)}
}

func (g *Gate) ask(ctx context.Context, service *config.Policy, p *gate.Push, q question) (*answer, error) {
	body, err := json.Marshal(q)
	if err != nil {
		return nil, fmt.Errorf("encode the question: %w", err)
	}
	ctx, cancel := context.WithTimeout(ctx, service.Timeout)
	defer cancel()
	defer g.openSession(ctx, p, q)()

	response, err := webhook.Post(ctx, service.URL, service.Secret, webhook.MessageID(p.ID), body)
	if err != nil {
		return nil, fmt.Errorf("send the question: %w", err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%w: status %d", errBadAnswer, response.StatusCode)
	}
	text, err := io.ReadAll(io.LimitReader(response.Body, int64(maxAnswer)+1))
	if err != nil {
		return nil, fmt.Errorf("read the answer: %w", err)
	}
	if limits.Bytes(len(text)) > maxAnswer {
		return nil, fmt.Errorf("%w: it is over %s", errBadAnswer, maxAnswer)
	}
	return parseAnswer(text)
}
