// Command embed is a Git server with its own login and its own rule.
//
//	PASSWORD=secret go run ./examples/embed ./data 127.0.0.1:8418
//	git push http://alice:secret@127.0.0.1:8418/app.git main
package main

import (
	"context"
	"crypto/subtle"
	"errors"
	"log"
	"net/http"
	"os"

	"packd"
)

func main() {
	password := os.Getenv("PASSWORD")
	if len(os.Args) != 3 || password == "" {
		log.Fatal("usage: PASSWORD=... embed DIR ADDR")
	}
	server, err := packd.Open(os.Args[1], packd.Options{
		Authorize: func(r *http.Request, _ string, push bool) (string, bool) {
			if user, given, _ := r.BasicAuth(); subtle.ConstantTimeCompare([]byte(given), []byte(password)) == 1 {
				return user, true
			}
			return "", !push // anyone may read
		},
		Gate: func(_ context.Context, u packd.Update) error {
			if u.Ref == "refs/heads/main" && (u.Forced || u.New == "") {
				return errors.New("main only moves forward")
			}
			return nil
		},
	})
	if err != nil {
		log.Fatalf("open the data directory %s: %v", os.Args[1], err)
	}
	log.Fatal(http.ListenAndServe(os.Args[2], server))
}
