package web

import (
	"bufio"
	"errors"
	"io"
	"mime"
	"net/http"
	"path"
	"regexp"
	"strconv"
	"strings"

	"packd/internal/front/web/render"
	"packd/internal/git/archive"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/host"
	"packd/internal/records/lfs"
)

// rawPolicy sandboxes even an SVG that is opened directly: it gets no script and no origin.
const rawPolicy = "default-src 'none'; style-src 'unsafe-inline'; sandbox"

var imageTypes = map[string]string{
	".avif": "image/avif", ".gif": "image/gif", ".ico": "image/x-icon", ".jpeg": "image/jpeg",
	".jpg": "image/jpeg", ".png": "image/png", ".svg": "image/svg+xml", ".webp": "image/webp",
}

func imageType(name string) string { return imageTypes[strings.ToLower(path.Ext(name))] }

// raw sends a file as an image, as plain text or as a download, and never as anything else.
func (req *repoRequest) raw(argument string) error {
	p, err := req.locate(argument, links.raw)
	if err != nil {
		return err
	}
	entry, err := req.objects.Lookup(p.commit.Tree, p.path)
	if err != nil {
		return err
	}
	if entry.Mode.Type() != object.TypeBlob {
		return host.Refuse(host.NotFound, "%.200q is not a file", p.path)
	}
	file, err := req.openRaw(entry.ID)
	if err != nil {
		return err
	}
	defer file.Close()
	content := bufio.NewReaderSize(file, 32<<10)
	start, err := content.Peek(content.Size())
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	req.describeRaw(path.Base(p.path), file, render.IsBinary(start))
	if req.r.Header.Get("If-None-Match") == file.tag {
		req.w.WriteHeader(http.StatusNotModified)
		return nil
	}
	req.w.Header().Set("Content-Length", strconv.FormatInt(file.size, 10))
	if req.r.Method == http.MethodHead {
		return nil
	}
	_, err = content.WriteTo(req.w)
	return err
}

type rawFile struct {
	io.ReadCloser
	size int64
	tag  string
}

// openRaw opens a blob, or the LFS content that it points to if the server has that.
func (req *repoRequest) openRaw(id object.ID) (file rawFile, err error) {
	start, err := req.readExcerpt(id, lfs.MaxPointerSize+1)
	if err != nil {
		return file, err
	}
	if pointer, ok := lfs.ParsePointer(start.data); ok {
		if size, err := req.LFS.Size(req.ctx, req.handle.ID, pointer.OID); err == nil {
			content, err := req.LFS.Read(req.ctx, req.handle.ID, pointer.OID)
			return rawFile{content, int64(size), `"` + string(pointer.OID) + `"`}, err
		} else if !errors.Is(err, lfs.ErrMissing) {
			return file, err
		}
	}
	content, err := req.objects.Open(id)
	if err != nil {
		return file, err
	}
	return rawFile{content, int64(content.Size), `"` + id.String() + `"`}, nil
}

func (req *repoRequest) describeRaw(name string, file rawFile, binary bool) {
	header := req.w.Header()
	header.Set("Content-Security-Policy", rawPolicy)
	header.Set("Cache-Control", "private, no-cache")
	header.Set("ETag", file.tag)
	switch {
	case imageType(name) != "":
		header.Set("Content-Type", imageType(name))
	case binary:
		req.attach(name, "application/octet-stream")
	default:
		header.Set("Content-Type", "text/plain; charset=utf-8")
	}
}

func (req *repoRequest) attach(name, mediaType string) {
	req.w.Header().Set("Content-Type", mediaType)
	req.w.Header().Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": name}))
}

var (
	archiveTypes = map[archive.Format]string{
		archive.Zip: "application/zip", archive.TarGz: "application/gzip", archive.Tgz: "application/gzip", archive.Tar: "application/x-tar",
	}
	unportable = regexp.MustCompile(`[^\pL\pN._+-]+`)
)

// download sends "revision.format" as an archive with one top directory.
func (req *repoRequest) download(argument string) error {
	for format, mediaType := range archiveTypes {
		rev, ok := strings.CutSuffix(argument, "."+string(format))
		if !ok || strings.Contains(rev, ":") {
			continue
		}
		name := unportable.ReplaceAllString(req.handle.Path.Name()+"-"+shortName(refs.Name(rev)), "-")
		prepared, err := archive.Prepare(req.ctx, req.view, archive.Request{Format: format, Treeish: rev, Prefix: name + "/"}, archive.Options{})
		err = req.offerChoices(err, rev, func(at links) string { return at.archive(format) })
		if errors.Is(err, archive.ErrRefused) {
			return host.Refuse(host.NotFound, "%v", err)
		} else if err != nil {
			return err
		}
		req.attach(name+"."+string(format), mediaType)
		if req.r.Method == http.MethodHead {
			return nil
		}
		return prepared.Write(req.ctx, req.w, io.Discard)
	}
	return host.Refuse(host.NotFound, "an archive's name is a branch, tag or commit, and then .zip, .tar.gz or .tar")
}
