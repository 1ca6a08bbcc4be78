package web

import (
	"errors"
	"net/http"
	"slices"
	"strings"

	"packd/internal/base/ident"
)

// goImport tells the go command which repository holds the packages below an import path.
type goImport struct{ Root, CloneURL string }

// isGoGet reports whether the go command is asking where a package is.
func isGoGet(r *http.Request) bool {
	return (r.Method == http.MethodGet || r.Method == http.MethodHead) && r.URL.Query().Get("go-get") == "1"
}

// goGet answers with the innermost repository that the visitor may read, of those that the path lies in.
func (req *request) goGet(importPath string) error {
	for _, root := range slices.Backward(possibleRoots(importPath)) {
		handle, err := req.open(root)
		if errors.Is(err, errNoRepo) {
			continue
		} else if err != nil {
			return err
		}
		// The root stays as it was asked for, a former path too: the go command compares it with the import path.
		answer := goImport{req.importHost() + req.prefix + escapePath(root), req.cloneURL(handle.Path)}
		handle.Close()
		return req.render("goget", answer.Root, answer)
	}
	return errNoRepo
}

// possibleRoots lists the beginnings of a URL's path that could name a repository, shortest first.
func possibleRoots(path string) (roots []string) {
	root := ""
	for part := range strings.SplitSeq(strings.Trim(path, "/"), "/") {
		root += "/" + part
		if _, err := ident.ParseRepo(root); err != nil {
			break
		}
		roots = append(roots, root)
	}
	return roots
}

// importHost leaves out a port that the client did not name, since a module's path cannot have one.
func (req *request) importHost() string {
	if req.r.Host == req.base.Host {
		return req.base.Host
	}
	return req.base.Hostname()
}
