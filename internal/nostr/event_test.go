package nostr_test

import (
	"crypto/sha256"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"packd/internal/nostr"
	"packd/internal/testkit/nostrtest"
)

var alice, bob = nostrtest.NewKey("alice"), nostrtest.NewKey("bob")

func jsonOf(e *nostr.Event) string {
	data, _ := e.MarshalJSON()
	return string(data)
}

func TestIDHashesTheExactText(t *testing.T) {
	e := alice.Sign(1, 5, "<a&b> \u2028\u2029 é \x7f \"\\\n\r\t\b\f \x01\x1b", nostr.Tag{"t", "x"}, nostr.Tag{})
	text := `[0,"` + alice.String() + `",5,1,[["t","x"],[]],"<a&b> ` + "\u2028\u2029 é \x7f" + ` \"\\\n\r\t\b\f %s"]`
	for controls, valid := range map[string]bool{"\x01\x1b": true, `\u0001\u001b`: true, `\u0001\u001B`: false, "": false} {
		e.ID = sha256.Sum256(fmt.Appendf(nil, text, controls))
		e.Sig = alice.SignID(e.ID)
		back, err := nostr.ParseEvent([]byte(jsonOf(e)))
		if err != nil || !reflect.DeepEqual(back, e) {
			t.Fatalf("read back as %+v, %v", back, err)
		}
		if err := back.Verify(); (err == nil) != valid {
			t.Errorf("with the controls written %q: %v", controls, err)
		}
	}
}

func TestVerifyNoticesEveryChange(t *testing.T) {
	for name, change := range map[string]func(*nostr.Event){
		"id":            func(e *nostr.Event) { e.ID[0]++ },
		"time":          func(e *nostr.Event) { e.CreatedAt++ },
		"kind":          func(e *nostr.Event) { e.Kind++ },
		"tags":          func(e *nostr.Event) { e.Tags = nil },
		"content":       func(e *nostr.Event) { e.Content += " " },
		"signature":     func(e *nostr.Event) { e.Sig[63]++ },
		"author and id": func(e *nostr.Event) { e.PubKey = bob.PubKey; e.ID = e.Hash() },
		"no such point": func(e *nostr.Event) { e.PubKey = nostr.PubKey{}; e.ID = e.Hash() },
	} {
		e := alice.Sign(1, 5, "text", nostr.Tag{"t", "x"})
		change(e)
		if e.Verify() == nil {
			t.Errorf("a changed %s passed", name)
		}
	}
}

func TestParseEventNamesTheFault(t *testing.T) {
	e := alice.Sign(1, 5, "")
	for _, c := range [][3]string{
		{e.ID.String(), strings.ToUpper(e.ID.String()), "lowercase"},
		{alice.String(), alice.Npub(), "not a public key"},
		{`"kind":1`, `"kind":65536`, "kind cannot be"},
		{`"created_at":5`, `"created_at":"5"`, "created_at cannot be a JSON string"},
		{`"created_at":5`, `"created_at":-5`, "out of range"},
		{`"tags":[]`, `"tags":[[1]]`, "cannot be a JSON number"},
		{`"tags":[]`, `"tags":null`, "needs"},
		{`"content":"",`, ``, "needs"},
	} {
		_, err := nostr.ParseEvent([]byte(strings.Replace(jsonOf(e), c[0], c[1], 1)))
		if err == nil || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("with %s: %v", c[1], err)
		}
	}
}

func TestNpub(t *testing.T) {
	// The pair is NIP-19's example.
	const npub = "npub10elfcs4fr0l0r8af98jlmgdh9c8tcxjvz9qkw038js35mp4dma8qzvjptg"
	key, err := nostr.ParseNpub(npub)
	if err != nil || key.String() != "7e7e9c42a91bfef19fa929e5fda1b72e0ebc1a4c1141673e2794234d86addf4e" {
		t.Fatalf("got %s, %v", key, err)
	}
	for _, text := range []string{strings.ToUpper(npub), npub[:62] + "q", npub + " ", "npub1", key.String()} {
		if _, err := nostr.ParseNpub(text); err == nil {
			t.Errorf("%q passed", text)
		}
	}
	if _, err := nostr.ParseNpub("nsec1secret"); err == nil || strings.Contains(err.Error(), "nsec1secret") {
		t.Errorf("a secret key must be refused without being repeated: %v", err)
	}
}

func TestAddress(t *testing.T) {
	for kind, want := range map[nostr.Kind]string{
		0: "0:%s:", 3: "3:%s:", 10000: "10000:%s:", 19999: "19999:%s:", 30000: "30000:%s:a:b", 39999: "39999:%s:a:b",
		1: "", 9999: "", 20000: "", 29999: "", 40000: "",
	} {
		address, ok := alice.Sign(kind, 1, "", nostr.Tag{"d", "a:b"}, nostr.Tag{"d", "second"}).Address()
		if ok != (want != "") || ok && address.String() != fmt.Sprintf(want, alice) {
			t.Errorf("kind %d has the address %s, %t", kind, address, ok)
		}
		if back, err := nostr.ParseAddress(address.String()); (err == nil) != ok || ok && back != address {
			t.Errorf("%s is read as %v, %v", address, back, err)
		}
	}
}

func FuzzEvent(f *testing.F) {
	f.Add([]byte(jsonOf(alice.Sign(30617, 5, "a\x00\n\u2028", nostr.Tag{"d", "x"}, nostr.Tag{}))))
	f.Add([]byte(`{"id":null,"tags":[null,[null]]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		e, err := nostr.ParseEvent(data)
		if err != nil {
			return
		}
		back, err := nostr.ParseEvent([]byte(jsonOf(e)))
		if err != nil || back.Hash() != e.Hash() || back.ID != e.ID || back.Sig != e.Sig {
			t.Fatalf("%s does not survive storage: %v", data, err)
		}
	})
}
