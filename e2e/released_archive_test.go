package e2e

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"packd/internal/testkit/gittest"
)

// writeArchive packs a directory without its owner. It refuses a file that names a temporary directory.
func writeArchive(t *testing.T, dir, archive string) {
	t.Helper()
	var packed bytes.Buffer
	zipper := gzip.NewWriter(&packed)
	writer := tar.NewWriter(zipper)
	must(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		must(t, err)
		info, err := entry.Info()
		must(t, err)
		header := tar.Header{Name: name + "/", Typeflag: tar.TypeDir, Mode: int64(info.Mode().Perm()), ModTime: info.ModTime()}
		var content []byte
		if !entry.IsDir() {
			content = []byte(readText(t, filepath.Join(dir, name)))
			header.Name, header.Typeflag, header.Size = name, tar.TypeReg, int64(len(content))
		}
		if bytes.Contains(content, []byte(filepath.Dir(dir))) {
			t.Fatalf("%s holds a path of this machine", name)
		}
		must(t, writer.WriteHeader(&header))
		_, err = writer.Write(content)
		return err
	}))
	must(t, writer.Close())
	must(t, zipper.Close())
	must(t, os.WriteFile(archive, packed.Bytes(), 0o644))
}

// unpackFixture extracts one of the released archives.
func unpackFixture(t *testing.T, name, dir string) {
	t.Helper()
	cmd := exec.Command(gittest.Need(t, "tar"), "-xzf", "-", "-C", dir)
	cmd.Stdin = bytes.NewBufferString(readText(t, filepath.Join(releasedDir, name+".tar.gz")))
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("unpack %s: %v\n%s", name, err, output)
	}
}
