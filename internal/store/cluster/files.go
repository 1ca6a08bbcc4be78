package cluster

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"packd/internal/base/durable"
	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/base/mapped"
	"packd/internal/git/odb"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/store/cluster/ledger"
)

// transfers is how many files one operation moves at once.
const transfers = 8

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// sharedName matches what belongs in the bucket. All else in an objects directory is each node's own.
var sharedName = regexp.MustCompile(`^(pack/[\w][\w.-]*\.(pack|idx|mtimes|promisor)|[0-9a-f]{2}/[0-9a-f]{38,62})$`)

// localFile is a file on this node's disk, with its name in the ledger.
type localFile struct{ path, name string }

// listFiles finds the files of an objects directory that belong in the bucket.
func listFiles(objects string) (files []localFile, err error) {
	sets, err := odb.ListFiles(objects)
	for _, name := range slices.Concat(sets...) {
		if sharedName.MatchString(name) {
			files = append(files, localFile{filepath.Join(objects, name), name})
		}
	}
	return files, err
}

func inParallel[T any](ctx context.Context, items []T, work func(ctx context.Context, i int) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(transfers)
	for i := range items {
		group.Go(func() error { return work(ctx, i) })
	}
	return group.Wait()
}

// upload records files in the ledger and then puts them in the bucket. A commit must make them live.
func (n *Node) upload(ctx context.Context, owner ident.RepoID, files []localFile) ([]ledger.File, error) {
	if len(files) == 0 {
		return nil, nil
	}
	uploads := make([]ledger.File, len(files))
	err := inParallel(ctx, files, func(_ context.Context, i int) (err error) {
		uploads[i], err = checksumFile(files[i])
		return err
	})
	if err != nil {
		return nil, err
	}
	if err := n.ledger.RecordUploads(ctx, owner, uploads); err != nil {
		return nil, fmt.Errorf("record %d uploads for %s: %w", len(uploads), owner, err)
	}
	return uploads, inParallel(ctx, files, func(ctx context.Context, i int) error {
		content, err := os.Open(files[i].path)
		if err != nil {
			return err
		}
		defer content.Close()
		if err := n.bucket.Put(ctx, uploads[i].Key, content, int64(uploads[i].Size)); err != nil {
			return fmt.Errorf("upload %s: %w", uploads[i].Key, bucketError{err})
		}
		return nil
	})
}

func checksumFile(f localFile) (ledger.File, error) {
	content, err := os.Open(f.path)
	if err != nil {
		return ledger.File{}, err
	}
	defer content.Close()
	info, err := content.Stat()
	if err != nil {
		return ledger.File{}, err
	}
	sum := crc32.New(castagnoli)
	size, err := io.Copy(sum, content)
	return ledger.File{Name: f.name, Size: limits.Bytes(size), CRC: sum.Sum32(), Modified: info.ModTime()}, err
}

// isIndex reports whether a file is the one that makes its pack visible.
func isIndex(name string) bool { return strings.HasSuffix(name, ".idx") }

// fetchFiles gives an objects directory the files it lacks, by hard links from sourceDir if that has them.
func (n *Node) fetchFiles(ctx context.Context, objects, sourceDir string, files []ledger.File) error {
	for _, f := range files {
		if !sharedName.MatchString(f.Name) {
			return fmt.Errorf("the cluster lists a file %q, which this packd does not know: run a newer one", f.Name)
		}
	}
	temps := make([]string, len(files))
	defer func() {
		for _, temp := range temps {
			if temp != "" {
				_ = os.Remove(temp) // the next start clears what is left
			}
		}
	}()
	err := inParallel(ctx, files, func(ctx context.Context, i int) error {
		f := files[i]
		if hasSize(filepath.Join(objects, f.Name), f.Size) {
			return nil
		}
		temps[i] = durable.TempName(objects, downloadPrefix)
		if source := filepath.Join(sourceDir, f.Name); hasSize(source, f.Size) && os.Link(source, temps[i]) == nil {
			return nil
		}
		return n.download(ctx, f, temps[i])
	})
	if err != nil {
		return err
	}
	for _, indexes := range []bool{false, true} {
		for i, f := range files {
			if isIndex(f.Name) != indexes {
				continue
			}
			if err := installFile(temps[i], filepath.Join(objects, f.Name), f); err != nil {
				return err
			}
			temps[i] = ""
		}
	}
	return nil
}

const downloadPrefix = "tmp_download_"

func hasSize(path string, size limits.Bytes) bool {
	info, err := os.Stat(path)
	return err == nil && info.Size() == int64(size)
}

// installFile gives a new file its name. A file's time, from which its objects' age is counted, is raised
// to the ledger's.
func installFile(temp, path string, f ledger.File) error {
	if temp != "" {
		if err := os.MkdirAll(filepath.Dir(path), 0o777); err != nil {
			return err
		}
		if err := os.Rename(temp, path); err != nil {
			return err
		}
	}
	info, err := os.Stat(path)
	if err != nil || !info.ModTime().Before(f.Modified) {
		return err
	}
	return os.Chtimes(path, f.Modified, f.Modified)
}

// download syncs the file, so that one which has its name after a power cut also has its content.
func (n *Node) download(ctx context.Context, f ledger.File, path string) error {
	content, err := n.bucket.Get(ctx, f.Key, 0)
	if err != nil {
		return fmt.Errorf("download %s: %w", f.Key, bucketError{err})
	}
	defer content.Close()
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o444)
	if err != nil {
		return err
	}
	defer file.Close()
	sum := crc32.New(castagnoli)
	size, err := io.CopyBuffer(io.MultiWriter(file, sum), content, make([]byte, min(1<<20, f.Size+1)))
	if _, local := errors.AsType[*fs.PathError](err); local {
		return err
	} else if err != nil {
		return fmt.Errorf("download %s: %w", f.Key, bucketError{err})
	}
	if size != int64(f.Size) || sum.Sum32() != f.CRC {
		return fmt.Errorf("%s is damaged in the bucket: its size or checksum differs from that of the upload", f.Key)
	}
	return errors.Join(os.Chtimes(path, f.Modified, f.Modified), file.Sync())
}

// removeFiles deletes files from an objects directory, and with a pack its .rev and .bitmap files.
func removeFiles(objects string, names []string) error {
	var all []string
	for _, name := range names {
		if stem, ok := strings.CutSuffix(name, ".idx"); ok {
			all = append(slices.Insert(all, 0, name), stem+".rev", stem+".bitmap")
		} else {
			all = append(all, name)
		}
	}
	for _, name := range all {
		if err := os.Remove(filepath.Join(objects, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// filesWithOldTips names the files that may hold the tips which updates displace.
func filesWithOldTips(opened *repo.Repo, updates []refs.Update) (names []string, err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	view, err := opened.Snapshot()
	if err != nil {
		return nil, err
	}
	defer view.Close()
	for _, u := range updates {
		if u.Old.IsZero() {
			continue
		}
		hex := u.Old.String()
		names = append(names, hex[:2]+"/"+hex[2:])
		for _, p := range view.Objects().Packs() {
			if _, ok := p.Find(u.Old); ok {
				names = append(names, "pack/"+p.Name()+".pack")
			}
		}
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}
