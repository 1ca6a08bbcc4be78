package policy

import (
	"encoding/json"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"

	"packd/internal/gates/webhook"
	"packd/internal/git/gate"
)

type schema struct {
	Ref        string `json:"$ref"`
	AllOf      []schema
	Required   []string
	Properties map[string]schema
}

// fields adds a schema's properties to into, each with whether it is required.
func (s schema) fields(all map[string]schema, into map[string]bool) map[string]bool {
	if name, ok := strings.CutPrefix(s.Ref, "#/components/schemas/"); ok {
		return all[name].fields(all, into)
	}
	for _, part := range s.AllOf {
		part.fields(all, into)
	}
	for name := range s.Properties {
		into[name] = slices.Contains(s.Required, name)
	}
	return into
}

func TestOpenAPIDescribesTheCode(t *testing.T) {
	var document struct {
		Paths      map[string]any
		Components struct{ Schemas map[string]schema }
	}
	if err := json.Unmarshal(openAPI, &document); err != nil {
		t.Fatal(err)
	}
	if described, served := slices.Sorted(maps.Keys(document.Paths)), slices.Sorted(maps.Keys(endpoints)); !slices.Equal(described, served) {
		t.Errorf("it describes %v, but %v are served", described, served)
	}
	for name, value := range map[string]any{
		"Question": question{}, "Update": webhook.Update{}, "Certificate": webhook.Certificate{},
		"Commit": commit{}, "Person": person{}, "Blob": blob{}, "ChangedPath": changedPath{},
	} {
		sent := map[string]bool{}
		for _, field := range reflect.VisibleFields(reflect.TypeOf(value)) {
			if key, option, _ := strings.Cut(field.Tag.Get("json"), ","); key != "" {
				sent[key] = option == ""
			}
		}
		all := document.Components.Schemas
		if described := all[name].fields(all, map[string]bool{}); !maps.Equal(described, sent) {
			t.Errorf("%s is described as %v, but sent as %v", name, described, sent)
		}
	}
}

// FuzzAnswer checks that no command is accepted unless the service wrote "true".
func FuzzAnswer(f *testing.F) {
	f.Add(`{"allow": false, "message": "a\nb", "refs": {"refs/heads/main": {"allow": true, "message": "c"}}}`)
	f.Add(`{"allow": null, "refs": {"refs/heads/main": null}}`)
	f.Fuzz(func(t *testing.T, text string) {
		a, err := parseAnswer([]byte(text))
		if err != nil {
			return
		}
		var shown strings.Builder
		p := &gate.Push{Commands: []*gate.Command{gate.NewCommand(gate.Update{Ref: "refs/heads/main"})}, Messages: &shown}
		a.apply(p)
		if p.Alive() && !strings.Contains(text, "true") || strings.ContainsAny(shown.String(), "\x1b\r") {
			t.Fatalf("accepted: %v, shown %q", p.Alive(), shown.String())
		}
	})
}
