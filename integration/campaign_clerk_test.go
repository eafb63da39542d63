package integration

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"net/rpc"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// clerkVariable tells the test binary to be a clerk.
const clerkVariable = "INTEGRATION_CLERK"

// clerk is a process that makes the campaign's calls on mounts, and never forks.
//
// A child closes its copies of its parent's descriptors. That would publish half
// of a write, and on the mount of a stopped daemon it would hang. A call that
// hangs in the clerk, on the other hand, can be given up and reported.
type clerk struct{ client *rpc.Client }

type verb string

const (
	verbRead      verb = "read"
	verbWrite     verb = "write"
	verbTruncate  verb = "truncate"
	verbLockedAdd verb = "add under a lock to"
	verbRename    verb = "rename"
	verbRemove    verb = "remove"
	verbRemoveAll verb = "remove all of"
	verbMkdir     verb = "mkdir"
	verbSurvey    verb = "survey"
)

// Errand is a few calls that belong together. It is exported for package rpc.
type Errand struct {
	Verb     verb
	Path, To string
	Flags    int   // of open or of renameat2
	At       int64 // an offset, or the size to truncate to
	Data     []byte
	Sync     bool
	Contents bool // a survey brings them along
}

// Outcome is what came of an Errand.
type Outcome struct {
	Data    []byte
	Tree    tree
	Failure string
	Errno   syscall.Errno
}

// tree is all that a mount shows, by path from its top.
type tree map[string]treeEntry

type treeEntry struct {
	Likeness string // what every node has to agree on
	Regular  bool
	Data     []byte
}

// callError is the first call of an errand to fail.
type callError struct {
	text  string
	errno syscall.Errno
}

func (e callError) Error() string { return e.text }
func (e callError) Unwrap() error { return e.errno }

type pipes struct {
	io.Reader
	io.WriteCloser
}

func newClerk(t testing.TB) clerk {
	self, err := os.Executable()
	must(t, err)
	cmd := exec.Command(self)
	cmd.Env = append(os.Environ(), clerkVariable+"=1", "GORACE=atexit_sleep_ms=0")
	cmd.Stderr, cmd.SysProcAttr = os.Stderr, &syscall.SysProcAttr{}
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	must(t, errors.Join(inErr, outErr))
	_, err = startProcess(cmd)
	must(t, err)
	t.Cleanup(func() { _ = cmd.Process.Kill() }) // it may have exited
	return clerk{rpc.NewClient(pipes{out, in})}
}

func (c clerk) do(e Errand) (Outcome, error) {
	outcome := new(Outcome)
	select {
	case call := <-c.client.Go("desk.Do", e, outcome, nil).Done:
		if call.Error == nil && outcome.Failure != "" {
			return *outcome, callError{outcome.Failure, outcome.Errno}
		}
		return *outcome, call.Error
	case <-time.After(longPatience):
		return Outcome{}, broken("a call hangs: %s %s", e.Verb, e.Path)
	}
}

type desk struct{}

func serveAsClerk() {
	if err := rpc.RegisterName("desk", desk{}); err != nil {
		panic(err)
	}
	rpc.ServeConn(pipes{os.Stdin, os.Stdout})
}

func (desk) Do(e Errand, o *Outcome) error {
	var err error
	switch e.Verb {
	case verbRead:
		o.Data, err = os.ReadFile(e.Path)
	case verbWrite, verbTruncate, verbLockedAdd:
		err = e.change()
	case verbRename:
		err = os.NewSyscallError("rename", unix.Renameat2(unix.AT_FDCWD, e.Path, unix.AT_FDCWD, e.To, uint(e.Flags)))
	case verbRemove:
		err = os.Remove(e.Path)
	case verbRemoveAll:
		err = os.RemoveAll(e.Path)
	case verbMkdir:
		err = os.Mkdir(e.Path, 0o755)
	case verbSurvey:
		o.Tree = tree{}
		err = e.survey(o.Tree, unix.AT_FDCWD, e.Path, "/")
	}
	if err != nil {
		o.Failure = err.Error()
		o.Errno, _ = errors.AsType[syscall.Errno](err)
	}
	return nil
}

func (e Errand) change() error {
	f, err := os.OpenFile(e.Path, os.O_RDWR|e.Flags, 0o644)
	if err != nil {
		return err
	}
	switch {
	case e.Verb == verbTruncate:
		err = f.Truncate(e.At)
	case e.Verb == verbLockedAdd:
		err = addUnderLock(f, e.Data)
	case e.Flags&os.O_APPEND != 0:
		_, err = f.Write(e.Data)
	default:
		_, err = f.WriteAt(e.Data, e.At)
	}
	if err == nil && e.Sync {
		err = f.Sync()
	}
	return errors.Join(err, f.Close())
}

// addUnderLock writes where the file ends, so it overwrites another node's
// bytes unless the lock both excludes and refreshes.
func addUnderLock(f *os.File, data []byte) error {
	err := flock(f, unix.LOCK_EX)
	for errors.Is(err, syscall.EINTR) {
		err = flock(f, unix.LOCK_EX)
	}
	if err != nil {
		return os.NewSyscallError("flock", err)
	}
	if _, err = f.Seek(0, io.SeekEnd); err == nil {
		_, err = f.Write(data)
	}
	return err
}

// survey notes what is at a name in a directory, and below it. Whole paths
// would cost a lookup for each of their parts.
func (e Errand) survey(found tree, dir int, name, path string) error {
	fd, err := unix.Openat(dir, name, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("open "+path, err)
	}
	f := os.NewFile(uintptr(fd), path)
	defer f.Close()
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return os.NewSyscallError("stat "+path, err)
	}
	var names []string
	entry := treeEntry{Regular: st.Mode&unix.S_IFMT == unix.S_IFREG}
	if entry.Regular {
		entry.Data, err = io.ReadAll(f)
	} else {
		names, err = f.Readdirnames(0)
	}
	entry.Likeness = fmt.Sprintf("inode %x, mode %o, %d links, %d bytes, modified %d, checksum %x",
		st.Ino, st.Mode, st.Nlink, st.Size, st.Mtim.Nano(), crc32.ChecksumIEEE(entry.Data))
	if !e.Contents {
		entry.Data = nil
	}
	found[path] = entry
	for _, name := range names {
		if err == nil {
			err = e.survey(found, fd, name, filepath.Join(path, name))
		}
	}
	return err
}
