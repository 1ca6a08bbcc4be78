// Package enginetest runs a real PostgreSQL and a real S3 gateway on loopback, for tests and the benchmark.
package enginetest

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"syscall"
	"time"
)

// The gateway's keys.
const (
	accessKey = "packd-test"
	secretKey = "packd-test-secret"
)

// postgresPrograms is where Debian keeps them, off the PATH.
const postgresPrograms = "/usr/lib/postgresql/*/bin"

// Env gives a process the gateway's keys.
func Env() []string {
	return []string{"AWS_ACCESS_KEY_ID=" + accessKey, "AWS_SECRET_ACCESS_KEY=" + secretKey, "AWS_SESSION_TOKEN=", "AWS_REGION=us-east-1"}
}

// ErrNotInstalled reports a missing engine.
var ErrNotInstalled = errors.New("not installed")

// Engines are the two running servers.
type Engines struct {
	dir          string
	postgres, s3 string
	running      []*exec.Cmd
	spaces       atomic.Int64
}

// Start runs both engines. Unless durable, PostgreSQL does not sync.
func Start(durable bool) (*Engines, error) {
	initdb, err := find("initdb", postgresPrograms)
	if err != nil {
		return nil, err
	}
	home, _ := os.UserHomeDir()
	gateway, err := find("versitygw", filepath.Join(home, "go", "bin"))
	if err != nil {
		return nil, err
	}
	e := &Engines{}
	if e.dir, err = os.MkdirTemp("", "packd-engines-"); err != nil {
		return nil, err
	}
	if err = e.startGateway(gateway); err == nil {
		err = e.startPostgres(initdb, durable)
	}
	if err != nil {
		log, _ := os.ReadFile(filepath.Join(e.dir, "log"))
		e.Stop()
		return nil, fmt.Errorf("%w\n%s", err, log)
	}
	return e, nil
}

func find(program, alsoIn string) (string, error) {
	if path, err := exec.LookPath(program); err == nil {
		return filepath.EvalSymlinks(path)
	}
	if found, _ := filepath.Glob(filepath.Join(alsoIn, program)); len(found) > 0 {
		return found[len(found)-1], nil
	}
	return "", fmt.Errorf("%s is %w", program, ErrNotInstalled)
}

func (e *Engines) startGateway(program string) (err error) {
	for _, name := range []string{"buckets", "metadata"} {
		if err := os.Mkdir(filepath.Join(e.dir, name), 0o700); err != nil {
			return err
		}
	}
	if e.s3, err = freeAddr(); err != nil {
		return err
	}
	cmd := exec.Command(program, "--port", e.s3, "--access", accessKey, "--secret", secretKey, "--quiet", "--keep-alive",
		"posix", "--sidecar", filepath.Join(e.dir, "metadata"), filepath.Join(e.dir, "buckets"))
	return e.launch(cmd, func() error {
		conn, err := net.Dial("tcp", e.s3)
		if err != nil {
			return err
		}
		return conn.Close()
	})
}

func (e *Engines) startPostgres(initdb string, durable bool) (err error) {
	data := filepath.Join(e.dir, "postgres")
	owner, err := e.makeUnprivileged(data)
	if err != nil {
		return err
	}
	setUp := exec.Command(initdb, "--pgdata", data, "--username", "packd", "--auth", "trust", "--no-sync", "--no-locale", "--encoding", "UTF8")
	setUp.Dir = data
	setUp.SysProcAttr = owner
	if output, err := setUp.CombinedOutput(); err != nil {
		return fmt.Errorf("initdb: %w\n%s", err, output)
	}
	if e.postgres, err = freeAddr(); err != nil {
		return err
	}
	host, port, _ := net.SplitHostPort(e.postgres)
	cmd := exec.Command(filepath.Join(filepath.Dir(initdb), "postgres"), "-D", data, "-h", host, "-p", port, "-k", "",
		"-c", "max_connections=400", "-c", "jit=off", "-c", "fsync="+strconv.FormatBool(durable))
	cmd.Dir = data
	cmd.SysProcAttr = owner
	return e.launch(cmd, func() error { return e.exec(`SELECT 1`) })
}

// makeUnprivileged makes a directory for PostgreSQL, which refuses to run as root.
func (e *Engines) makeUnprivileged(dir string) (*syscall.SysProcAttr, error) {
	if err := os.Mkdir(dir, 0o700); err != nil || os.Getuid() != 0 {
		return nil, err
	}
	nobody, err := user.Lookup("nobody")
	if err != nil {
		return nil, err
	}
	uid, _ := strconv.Atoi(nobody.Uid)
	gid, _ := strconv.Atoi(nobody.Gid)
	owner := &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}}
	return owner, errors.Join(os.Chmod(e.dir, 0o711), os.Chown(dir, uid, gid))
}

func (e *Engines) launch(cmd *exec.Cmd, ready func() error) error {
	log, err := os.OpenFile(filepath.Join(e.dir, "log"), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd.Stdout = log
	cmd.Stderr = log
	cmd.Env = []string{"LC_ALL=C"}
	if err := cmd.Start(); err != nil {
		return err
	}
	e.running = append(e.running, cmd)
	for began := time.Now(); ; time.Sleep(20 * time.Millisecond) {
		if err = ready(); err == nil || time.Since(began) > time.Minute {
			return err
		}
	}
}

func freeAddr() (string, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return listener.Addr().String(), listener.Close()
}

func (e *Engines) exec(statement string) error {
	return Space{Name: "postgres", PostgresAddr: e.postgres}.Exec(statement)
}

// Stop ends the engines and removes their files.
func (e *Engines) Stop() {
	for _, cmd := range e.running {
		_ = cmd.Process.Signal(syscall.SIGQUIT) // both end at once, and PostgreSQL takes its children along
		_ = cmd.Wait()
	}
	_ = os.RemoveAll(e.dir)
}

// Space is an empty database and an empty bucket: room for one cluster.
type Space struct {
	Name                 string
	PostgresAddr, S3Addr string
	BucketDir            string // where the gateway keeps the bucket's files
}

// NewSpace makes room for another cluster.
func (e *Engines) NewSpace() (Space, error) {
	name := fmt.Sprint("cluster", e.spaces.Add(1))
	s := Space{Name: name, PostgresAddr: e.postgres, S3Addr: e.s3, BucketDir: filepath.Join(e.dir, "buckets", name)}
	return s, errors.Join(os.Mkdir(s.BucketDir, 0o700), e.exec(`CREATE DATABASE `+name))
}

// Postgres is the database's URL.
func (s Space) Postgres() string {
	return "postgres://packd@" + s.PostgresAddr + "/" + s.Name + "?sslmode=disable"
}

// S3 is the bucket's URL.
func (s Space) S3() string { return "http://" + s.S3Addr + "/" + s.Name }

// TOML is the [cluster] table of a node.
func (s Space) TOML() string {
	return fmt.Sprintf("[cluster]\npostgres = %q\ns3 = %q\n", s.Postgres(), s.S3())
}
