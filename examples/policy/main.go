// Command policy is an example of a policy service for packd. It refuses force pushes to main, and
// executable files outside scripts/.
//
//	POLICY_SECRET=whsec_... go run ./examples/policy -listen 127.0.0.1:9000
package main

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"
)

type update struct{ Ref, Old, New string }

type inspector struct{ URL, Token string }

type question struct {
	Updates []update
	Inspect inspector
}

type decision struct {
	Allow   bool                `json:"allow"`
	Message string              `json:"message,omitempty"`
	Refs    map[string]decision `json:"refs,omitempty"`
}

func main() {
	listen := flag.String("listen", "127.0.0.1:9000", "the address to listen on")
	flag.Parse()
	key, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(os.Getenv("POLICY_SECRET"), "whsec_"))
	if err != nil || len(key) == 0 {
		log.Fatal("set POLICY_SECRET to the secret of packd's [policy] table")
	}
	server := &http.Server{Addr: *listen, Handler: service{key}, ReadTimeout: time.Minute}
	log.Fatal(server.ListenAndServe())
}

type service struct{ key []byte }

func (s service) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var q question
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, 64<<20))
	if err != nil || !s.signed(r.Header, body) || json.Unmarshal(body, &q) != nil {
		http.Error(w, "not a signed question", http.StatusUnauthorized)
		return
	}
	answer := decision{Allow: true, Refs: map[string]decision{}}
	for _, u := range q.Updates {
		objection, err := judge(r.Context(), q.Inspect, u)
		if err != nil { // packd then refuses the push
			log.Printf("inspect the update of %q: %v", u.Ref, err)
			http.Error(w, "inspection failed", http.StatusBadGateway)
			return
		}
		if objection != "" {
			answer.Refs[u.Ref] = decision{Allow: false, Message: objection}
		}
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(answer)
}

// signed verifies a request as Standard Webhooks specifies.
func (s service) signed(header http.Header, body []byte) bool {
	timestamp := header.Get("Webhook-Timestamp")
	seconds, err := strconv.ParseInt(timestamp, 10, 64)
	if err != nil || time.Since(time.Unix(seconds, 0)).Abs() > 5*time.Minute {
		return false
	}
	mac := hmac.New(sha256.New, s.key)
	fmt.Fprintf(mac, "%s.%s.%s", header.Get("Webhook-Id"), timestamp, body)
	want := []byte("v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil)))
	return slices.ContainsFunc(strings.Fields(header.Get("Webhook-Signature")), func(got string) bool { return hmac.Equal([]byte(got), want) })
}

func isZero(id string) bool { return strings.Trim(id, "0") == "" }

// judge returns an objection to an update, or nothing.
func judge(ctx context.Context, in inspector, u update) (string, error) {
	if u.Ref == "refs/heads/main" && !isZero(u.Old) {
		ancestry, err := get[struct {
			IsAncestor bool `json:"is_ancestor"`
		}](ctx, in, "/is-ancestor", url.Values{"ancestor": {u.Old}, "descendant": {u.New}})
		if err != nil || !ancestry.IsAncestor {
			return "main only moves forward: rebase onto it, and push without --force", err
		}
	}
	for query := (url.Values{"ref": {u.Ref}}); ; {
		page, err := get[struct {
			Paths []struct{ Path, Mode, Commit string }
			Next  string
		}](ctx, in, "/changed-paths", query)
		for _, file := range page.Paths {
			if file.Mode == "100755" && !strings.HasPrefix(file.Path, "scripts/") {
				return fmt.Sprintf("%s is executable in %.12s: move it to scripts/", file.Path, file.Commit), nil
			}
		}
		if err != nil || page.Next == "" {
			return "", err
		}
		query.Set("cursor", page.Next)
	}
}

func get[T any](ctx context.Context, in inspector, path string, query url.Values) (result T, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, in.URL+path+"?"+query.Encode(), nil)
	if err != nil {
		return result, err
	}
	request.Header.Set("Authorization", "Bearer "+in.Token)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return result, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return result, fmt.Errorf("%s: %s", path, response.Status)
	}
	err = json.NewDecoder(response.Body).Decode(&result)
	return result, err
}
