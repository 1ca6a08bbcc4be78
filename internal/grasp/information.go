package grasp

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"

	"packd/internal/base/ident"
	"packd/internal/base/version"
	"packd/internal/nostr"
)

const informationType = "application/nostr+json"

// information is the relay's NIP-11 document.
type information struct {
	Name               string           `json:"name"`
	Description        string           `json:"description"`
	PubKey             *nostr.PubKey    `json:"pubkey,omitempty"`
	Software           string           `json:"software"`
	Version            string           `json:"version"`
	SupportedNIPs      []int            `json:"supported_nips"`
	SupportedGRASPs    []string         `json:"supported_grasps"`
	AcceptanceCriteria string           `json:"repo_acceptance_criteria"`
	Curation           string           `json:"curation,omitempty"`
	Limitation         nostr.Limitation `json:"limitation"`
}

func (s *Service) serveInformation(w http.ResponseWriter) {
	settings := s.Settings()
	who, curation := "Anyone", ""
	if len(settings.Block) > 0 {
		curation = "Events by keys that the operator has blocked are refused."
	}
	if settings.Allow != nil {
		who = "Keys on the operator's allow list"
		curation = strings.TrimSpace("Only keys on the operator's allow list may announce repositories. " + curation)
	}
	criteria := fmt.Sprintf("%s may host up to %d repositories, of %s in all, by announcing them with %s in clone and %s in relays.",
		who, settings.ReposPerOwner, settings.OwnerQuota, s.origin.url, s.origin.relayURL())
	w.Header().Set("Content-Type", informationType)
	_ = json.NewEncoder(w).Encode(information{ // fails only if the client has left
		Name: settings.Name, Description: settings.Description, PubKey: (*nostr.PubKey)(settings.Operator),
		Software: "packd", Version: version.Number,
		SupportedNIPs: []int{1, 9, 11, 34, 62}, SupportedGRASPs: []string{"GRASP-01"},
		AcceptanceCriteria: criteria, Curation: curation, Limitation: s.relayLimits().Limitation(),
	})
}

// Description is what a repository's page says of it. Its text is the owner's, and not to be trusted.
type Description struct {
	Name, Text        string
	Maintainers       []nostr.PubKey
	NostrURL, HTTPURL string
}

// Describe returns nil for a repository that is not announced here.
func (s *Service) Describe(ctx context.Context, path ident.Repo) (*Description, error) {
	p, c, err := s.loadCopy(ctx, path)
	if c == nil || p.announcements[c.owner] == nil {
		return nil, err
	}
	a := p.announcements[c.owner]
	return &Description{
		Name: cmp.Or(a.Value("name"), string(p.identifier)), Text: a.Value("description"), Maintainers: c.maintainers,
		NostrURL: s.origin.nostrURL(c.owner, p.identifier), HTTPURL: s.origin.cloneURL(c.owner, p.identifier),
	}, nil
}
