package integration

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func TestLocks(t *testing.T) {
	needTool(t, "sqlite3")
	needTool(t, "flock")
	runScenarios(t, map[string]scenario{
		"flock":                flockExcludes,
		"ranges":               rangesExclude,
		"a counter":            lockedCounter,
		"interrupted":          aWaitIsInterrupted,
		"the holder is killed": aKilledHolderLetsGo,
		"sqlite":               sqliteFromTwoMounts,
	})
}

func flock(f *os.File, how int) error { return unix.Flock(int(f.Fd()), how) }

func flockExcludes(t *testing.T, here, there string) {
	first, second := openFile(t, here+"/f", os.O_RDWR|os.O_CREATE), openFile(t, there+"/f", os.O_RDONLY)
	must(t, errors.Join(flock(first, unix.LOCK_SH), flock(second, unix.LOCK_SH)))
	wantErrno(t, flock(first, unix.LOCK_EX|unix.LOCK_NB), syscall.EWOULDBLOCK)
	must(t, errors.Join(second.Close(), flock(first, unix.LOCK_EX)))
	wantErrno(t, flock(openFile(t, there+"/f", os.O_RDONLY), unix.LOCK_SH|unix.LOCK_NB), syscall.EWOULDBLOCK)
}

// These are locks of open files, which unlike a process's can conflict within a test.
func lockRange(f *os.File, command int, kind int16, start, length int64) (unix.Flock_t, error) {
	l := unix.Flock_t{Type: kind, Start: start, Len: length}
	err := unix.FcntlFlock(f.Fd(), command, &l)
	return l, err
}

func rangesExclude(t *testing.T, here, there string) {
	first, second := openFile(t, here+"/f", os.O_RDWR|os.O_CREATE), openFile(t, there+"/f", os.O_RDWR)
	_, err := lockRange(first, unix.F_SETLK, unix.F_WRLCK, 10, 10)
	must(t, err)
	_, err = lockRange(second, unix.F_OFD_SETLK, unix.F_WRLCK, 20, 0)
	must(t, err)
	_, err = lockRange(second, unix.F_OFD_SETLK, unix.F_RDLCK, 19, 1)
	wantErrno(t, err, syscall.EAGAIN)
	if l, err := lockRange(second, unix.F_OFD_GETLK, unix.F_RDLCK, 0, 0); err != nil || l.Type != unix.F_WRLCK || l.Start != 10 || l.Len != 10 {
		t.Errorf("in the way: %+v, %v", l, err)
	}
	must(t, openFile(t, here+"/f", os.O_RDONLY).Close()) // any close frees a process's locks
	_, err = lockRange(second, unix.F_OFD_SETLK, unix.F_RDLCK, 19, 1)
	must(t, err)
}

// lockedCounter never closes the file, so only the locks keep pages fresh.
func lockedCounter(t *testing.T, here, there string) {
	writeFile(t, here+"/f", []byte{0})
	var both sync.WaitGroup
	for _, dir := range []string{here, there} {
		f, buf := openFile(t, dir+"/f", os.O_RDWR), make([]byte, 1)
		both.Go(func() {
			for range 100 {
				lockErr := flock(f, unix.LOCK_EX)
				_, readErr := f.ReadAt(buf, 0)
				_, writeErr := f.WriteAt([]byte{buf[0] + 1}, 0)
				if err := errors.Join(lockErr, readErr, writeErr, flock(f, unix.LOCK_UN)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	both.Wait()
	wantFile(t, here+"/f", []byte{200})
}

func aWaitIsInterrupted(t *testing.T, here, there string) {
	f := openFile(t, here+"/f", os.O_RDWR|os.O_CREATE)
	must(t, flock(f, unix.LOCK_EX))
	shell(t, there, "flock --timeout 0.2 -E 7 f true || test $? = 7") // it sets itself an alarm
	must(t, flock(f, unix.LOCK_UN))
	shell(t, there, "flock -n f true")
}

// holdLock starts a process that locks a file and keeps it.
func holdLock(t *testing.T, path string) *process {
	cmd := exec.Command("flock", "--no-fork", path, "sh", "-c", `: >"$0.held"; exec sleep 1000`, path)
	cmd.SysProcAttr = &syscall.SysProcAttr{}
	holder, err := startProcess(cmd)
	must(t, err)
	t.Cleanup(func() { _ = cmd.Process.Kill() })
	eventually(t, "the lock is held", func() bool { return unix.Access(path+".held", 0) == nil })
	return holder
}

func aKilledHolderLetsGo(t *testing.T, here, there string) {
	holder, f := holdLock(t, here+"/f"), openFile(t, there+"/f", os.O_RDWR)
	wantErrno(t, flock(f, unix.LOCK_EX|unix.LOCK_NB), syscall.EWOULDBLOCK)
	must(t, errors.Join(holder.cmd.Process.Kill(), flock(f, unix.LOCK_EX)))
}

// sqliteFromTwoMounts has each writer go on until both have made their updates,
// so it ends only if neither can shut the other out.
func sqliteFromTwoMounts(t *testing.T, here, there string) {
	const least, perRun = 20, 5
	sql := func(dir, script string) string {
		out, err := exec.Command("sqlite3", "-bail", "-cmd", ".timeout 60000", dir+"/db", script).CombinedOutput()
		if err != nil {
			t.Errorf("%v: %s", err, out)
		}
		return strings.TrimSpace(string(out))
	}
	sql(here, "create table total (n); insert into total values (0); create table log (who, pad)")
	var both sync.WaitGroup
	var done [2]int
	for i, dir := range []string{here, there} {
		update := fmt.Sprintf("begin immediate; update total set n = n + 1; insert into log values (%d, randomblob(900)); commit;", i)
		behind := fmt.Sprintf("select min(sum(who = 0), sum(who = 1)) < %d from log", least)
		both.Go(func() {
			for more := true; more && !t.Failed(); done[i] += perRun {
				more = sql(dir, strings.Repeat(update, perRun)+behind) == "1"
			}
		})
	}
	both.Wait()
	want := fmt.Sprintf("%d|%[1]d|ok", done[0]+done[1])
	if got := sql(there, "select n, (select count(*) from log), (select * from pragma_integrity_check) from total"); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestLocksOfADeadNodeAreFreed(t *testing.T) {
	t.Parallel()
	needTool(t, "flock")
	c := threeVoters(t)
	holdLock(t, c.nodes[2].path("f"))
	f := openFile(t, c.nodes[0].path("f"), os.O_RDWR)
	wantErrno(t, flock(f, unix.LOCK_EX|unix.LOCK_NB), syscall.EWOULDBLOCK)
	c.nodes[2].kill()
	must(t, flock(f, unix.LOCK_EX))
}
