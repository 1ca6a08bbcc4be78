package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"

	"packd/internal/git/object"
)

// gitProgram is the name or path of a stock Git.
type gitProgram string

// gitSettings put Git at its best, doing the same checks and syncs as packd.
var gitSettings = [][2]string{
	{"core.fsync", "committed,reference"},
	{"core.fsyncMethod", "batch"},
	{"gc.auto", "0"},
	{"maintenance.auto", "false"},
	{"pack.writeBitmapLookupTable", "true"},
	{"pack.writeReverseIndex", "true"},
	{"receive.autogc", "false"},
	{"receive.fsckObjects", "true"},
	{"receive.fsck.badTimezone", "ignore"},
	{"receive.fsck.missingSpaceBeforeDate", "ignore"},
	{"receive.fsck.zeroPaddedFilemode", "ignore"},
	{"safe.directory", "*"},
	{"uploadpack.allowFilter", "true"},
}

func (g gitProgram) command(ctx context.Context, dir string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, string(g), args...)
	cmd.Dir = dir
	cmd.Env = []string{
		"PATH=" + os.Getenv("PATH"), "LC_ALL=C", "GIT_CONFIG_NOSYSTEM=1", "GIT_CONFIG_GLOBAL=" + os.DevNull,
		fmt.Sprint("GIT_CONFIG_COUNT=", len(gitSettings)),
	}
	for i, setting := range gitSettings {
		cmd.Env = append(cmd.Env,
			fmt.Sprintf("GIT_CONFIG_KEY_%d=%s", i, setting[0]), fmt.Sprintf("GIT_CONFIG_VALUE_%d=%s", i, setting[1]))
	}
	return cmd
}

// gitRepo is a bare repository and the means to run Git in it.
type gitRepo struct {
	ctx context.Context
	git gitProgram
	dir string
}

func (b *bench) repoAt(dir string) gitRepo { return gitRepo{b.ctx, b.git, dir} }

func (b *bench) initRepo(dir string, format object.Format) (gitRepo, error) {
	_, err := b.repoAt("").run("init", "--quiet", "--bare", "--template=", "--initial-branch=main", "--object-format="+format.String(), dir)
	return b.repoAt(dir), err
}

func (r gitRepo) pipe(in io.Reader, out io.Writer, args ...string) error {
	cmd := r.git.command(r.ctx, r.dir, args...)
	cmd.Stdin, cmd.Stdout = in, out
	return runCommand(cmd)
}

func (r gitRepo) run(args ...string) (string, error) { return r.feed(nil, args...) }

func (r gitRepo) feed(in io.Reader, args ...string) (string, error) {
	var out strings.Builder
	err := r.pipe(in, &out, args...)
	return strings.TrimSpace(out.String()), err
}

// ids runs a command that prints an id at the start of each line.
func (r gitRepo) ids(in io.Reader, args ...string) ([]object.ID, error) {
	out, err := r.feed(in, args...)
	if err != nil {
		return nil, err
	}
	var ids []object.ID
	for line := range strings.Lines(out) {
		id, err := object.ParseID(strings.Fields(line)[0])
		if err != nil {
			return nil, err
		}
		ids = append(ids, id)
	}
	return ids, nil
}

// fastImport runs git fast-import on what write produces.
func (r gitRepo) fastImport(write func(io.Writer)) error {
	in, out := io.Pipe()
	go func() {
		write(out)
		out.Close()
	}()
	defer in.Close()
	return r.pipe(in, nil, "-c", "pack.compression=1", "-c", "fastimport.unpackLimit=0", "fast-import", "--quiet")
}

func idLines(ids []object.ID) io.Reader {
	var text []byte
	for _, id := range ids {
		text = append(id.AppendHex(text), '\n')
	}
	return bytes.NewReader(text)
}

func runCommand(cmd *exec.Cmd) error {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("%s: %w\n%s", strings.Join(cmd.Args, " "), err, bytes.TrimSpace(stderr.Bytes()))
	}
	return nil
}
