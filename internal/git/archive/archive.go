package archive

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strconv"
	"strings"
	"time"

	"github.com/klauspost/compress/gzip"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/archive/pathspec"
	"packd/internal/git/archive/pretty"
	"packd/internal/git/metered"
	"packd/internal/git/object"
	"packd/internal/git/odb"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/git/revision"
	"packd/internal/git/wildmatch"
)

const (
	defaultLevel = 6
	bufferSize   = 128 << 10
	gzipUnix     = 3 // the header's operating system
)

// Options say whose rules apply.
type Options struct {
	// GitDefaults follows Git's configuration and defaults: hidden refs are served, ids only under
	// uploadarchive.allowUnreachable, replace refs apply, and tar.<format>.command runs. Otherwise
	// any name will do for what a visible ref reaches, and for nothing else.
	GitDefaults bool
}

// Archive is a request that has been checked, ready to be written.
type Archive struct {
	request   Request
	objects   object.Reader
	limits    limits.Limits
	settings  settings
	command   string
	paths     pathspec.Set
	tree      object.ID
	commit    object.ID         // zero for a bare tree
	formatter *pretty.Formatter // nil for a bare tree

	store      *odb.View
	budget     *wildmatch.Budget     // for pathspecs and attributes
	memory     *throttle.Reservation // lasts as long as the request
	fileMemory *throttle.Reservation // for the largest file so far
}

// Prepare checks a request, so that most failures come before the first byte.
func Prepare(ctx context.Context, view *repo.Snapshot, request Request, opts Options) (a *Archive, err error) {
	a = &Archive{
		request: request, limits: view.Repo().Limits(), store: view.Objects(), budget: wildmatch.NewBudget(ctx, view.Repo().Limits()),
		memory: throttle.NewReservation(ctx), fileMemory: throttle.NewReservation(ctx),
	}
	if a.settings, err = loadSettings(view, opts.GitDefaults); err != nil {
		return nil, err
	}
	if err := a.chooseFormat(); err != nil {
		return nil, refuse(err)
	}
	if len(request.Prefix) > maxPrefix && !opts.GitDefaults {
		return nil, refuse(fmt.Errorf("the prefix is over %d bytes", maxPrefix))
	}
	names := revision.Resolver{View: view, Scope: refs.NewScope(view.Config, "uploadpack", "")}
	if opts.GitDefaults {
		names = revision.Resolver{View: view, Policy: revision.RefsOnly}
		if a.settings.allowUnreachable {
			names.Policy = revision.Anything
		}
	}
	objects := history{Snapshot: view, names: names}
	if opts.GitDefaults { // in a server, whoever may push one could change the archive of any protected ref
		objects.replacements = replacements(view)
	}
	err = a.findTree(ctx, objects)
	if errors.Is(err, revision.ErrUnknown) || errors.As(err, new(*revision.AmbiguousError)) || errors.Is(err, object.ErrNoEntry) {
		return nil, refuse(err)
	} else if err != nil {
		return nil, err
	}
	if err := a.measure(ctx); err != nil {
		return nil, err
	}
	if err := a.choosePaths(ctx); err != nil {
		return nil, err
	}
	if err := a.memory.Add(ctx, a.writerMemory()); err != nil {
		return nil, err
	}
	return a, nil
}

// writerMemory is for the buffers and the compressor.
func (a *Archive) writerMemory() limits.Bytes {
	const buffers, compressor = 512 * limits.KiB, 1536 * limits.KiB
	if a.request.Format == Tar {
		return buffers
	}
	return buffers + compressor
}

func (a *Archive) chooseFormat() (err error) {
	format, level := a.request.Format, a.request.Level
	if a.command, err = a.settings.command(format); err != nil {
		return err
	}
	external := a.command != "" && a.command != builtinGzip
	if level != nil && (format == Tar || *level > gzip.BestCompression && !external) {
		return fmt.Errorf("the format %s does not take the option -%d", format, *level)
	}
	return nil
}

func (a *Archive) findTree(ctx context.Context, objects history) error {
	a.objects = objects
	name, path, inside := strings.Cut(a.request.Treeish, ":")
	id, err := objects.names.Resolve(ctx, name)
	if err != nil {
		return err
	}
	if a.tree, _, err = objects.Peel(id); err != nil {
		return err
	}
	if err := a.reserveCommit(ctx); err != nil {
		return err
	}
	when := time.Now()
	commit, err := object.ReadCommit(objects, a.tree)
	if err == nil && !inside {
		a.commit = a.tree
		when = time.Unix(commit.Committer.Unix(), 0)
		a.formatter = objects.formatter(ctx, a.commit, commit)
		a.formatter.Budget = a.budget
	}
	if a.request.Time.IsZero() {
		a.request.Time = when
	}
	if err == nil {
		a.tree = commit.Tree
	} else if !errors.As(err, new(object.TypeError)) {
		return err
	}
	found, err := a.lookup(ctx, objects, path)
	if err == nil && !found.Mode.IsTree() {
		err = refuse(fmt.Errorf("%q is not a directory; to archive one file, name it after the ref", path))
	}
	a.tree = found.ID
	return err
}

func (a *Archive) lookup(ctx context.Context, objects history, path string) (object.Entry, error) {
	if len(objects.replacements) > 0 { // never in a server
		return object.Lookup(objects, a.tree, path)
	}
	return metered.New(ctx, a.store, a.limits).Lookup(a.tree, path)
}

// reserveCommit reserves the commit that a.tree may still name, which is held for export-subst.
func (a *Archive) reserveCommit(ctx context.Context) error {
	kind, size, err := a.objects.Stat(a.tree)
	if err != nil || kind != object.TypeCommit {
		return err
	}
	return a.memory.Add(ctx, limits.Bytes(size))
}

func (a *Archive) choosePaths(ctx context.Context) (err error) {
	if err := a.memory.Add(ctx, pathspec.Memory(a.request.Paths)); err != nil {
		return err
	}
	if a.paths, err = pathspec.Parse(a.budget, a.request.Paths); err != nil {
		return refuse(err)
	}
	for _, item := range a.paths {
		found, err := a.anySelected(ctx, entry{id: a.tree}, pathspec.Set{item})
		if err != nil {
			return err
		}
		if !found {
			return refuse(fmt.Errorf("pathspec %q did not match any files", item.Source))
		}
	}
	return nil
}

// Write sends the archive to out. After a failure it lacks its end, so no reader mistakes it for complete.
// Messages gets the paths of a verbose request, and what a filter command prints.
func (a *Archive) Write(ctx context.Context, out, messages io.Writer) error {
	buffered := bufio.NewWriterSize(out, bufferSize)
	write := a.writeEntries
	if a.command == builtinGzip {
		write = a.writeGzip
	} else if a.command != "" {
		write = a.writeFiltered
	}
	if err := write(ctx, buffered, messages); err != nil {
		return err
	}
	return buffered.Flush()
}

func (a *Archive) level() int {
	if a.request.Level == nil {
		return defaultLevel
	}
	return *a.request.Level
}

func (a *Archive) writeEntries(ctx context.Context, out, messages io.Writer) (err error) {
	w := walker{Archive: a}
	if a.request.Verbose {
		w.progress = messages
	}
	if a.request.Format == Zip && a.command == "" {
		w.out, err = newZip(out, a.commit, a.request.Time, a.level(), a.limits.MetadataSize)
		w.entryMemory = zipEntryMemory
	} else {
		w.out, err = newTar(out, a.commit, a.request.Time.Unix(), a.settings.umask)
	}
	if err != nil {
		return err
	}
	return w.run(ctx)
}

func (a *Archive) writeGzip(ctx context.Context, out, messages io.Writer) error {
	compressor, err := gzip.NewWriterLevel(out, a.level())
	if err != nil {
		return err
	}
	compressor.OS = gzipUnix
	compressor.ModTime = time.Unix(0, 0)
	if err := a.writeEntries(ctx, compressor, messages); err != nil {
		return err
	}
	return compressor.Close()
}

func (a *Archive) writeFiltered(ctx context.Context, out, messages io.Writer) error {
	command := a.command
	if a.request.Level != nil {
		command += " -" + strconv.Itoa(*a.request.Level)
	}
	filter := exec.CommandContext(ctx, "sh", "-c", command)
	filter.Stdout, filter.Stderr = out, messages
	input, err := filter.StdinPipe()
	if err != nil {
		return err
	}
	if err := filter.Start(); err != nil {
		return err
	}
	writeErr := errors.Join(a.writeEntries(ctx, input, messages), input.Close())
	if err := filter.Wait(); err != nil {
		return fmt.Errorf("the filter %q failed: %w", command, err)
	}
	return writeErr
}
