package packd_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"os"

	"packd"
)

func Example() {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	server, err := packd.Open(dir, packd.Options{
		Authorize: func(r *http.Request, repo string, push bool) (string, bool) {
			user := r.Header.Get("X-User") // as set by the program's own login
			return user, user == "alice" || user != "" && !push
		},
		Gate: func(ctx context.Context, u packd.Update) error {
			if u.Forced {
				return errors.New("no force pushes here")
			}
			return nil
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer server.Close()

	// A program would call http.ListenAndServe. These are the first requests of three pushes.
	for _, user := range []string{"alice", "bob", ""} {
		request, answer := httptest.NewRequest("GET", "/app.git/info/refs?service=git-receive-pack", nil), httptest.NewRecorder()
		request.Header.Set("X-User", user)
		server.ServeHTTP(answer, request)
		fmt.Printf("%q: %d\n", user, answer.Code)
	}
	// Output:
	// "alice": 200
	// "bob": 403
	// "": 401
}
