package integration

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func twoStrongMounts(t testing.TB) (a, b *node) {
	p, c := newProviders(t), newCluster(t)
	key := filepath.Join(c.dir, "key")
	writeFile(t, key, bytes.Repeat([]byte("right"), 8))
	flags := slices.Concat([]string{"--consistency", "strong", "--key-file", key}, p.flags("fluid", "fluid", "fluid"))
	a, b = c.node(flags...), c.node(flags...)
	for _, n := range c.nodes {
		n.env = p[0].Env()
		n.start()
	}
	return a, b
}

// In each scenario the second mount has just looked, so its kernel has whatever it may keep.
func TestStrongMountsOnBucketsAreCoherentThroughTheKernel(t *testing.T) {
	t.Parallel()
	a, b := twoStrongMounts(t)
	for name, run := range map[string]scenario{
		"pages":     anOpenDropsOldPages,
		"sizes":     anOpenTellsTheKernelTheSize,
		"absences":  absencesAndListingsAreFresh,
		"removals":  aRemovalFollowsThePathAsItIs,
		"contested": contestedChangesAreAtomic,
	} {
		t.Run(name, func(t *testing.T) {
			must(t, os.Mkdir(a.path(name), 0o755))
			run(t, a.path(name), b.path(name))
		})
	}
}

func anOpenDropsOldPages(t *testing.T, here, there string) {
	for _, content := range []string{"first", "again", "now it is longer", "short"} {
		writeFile(t, here+"/f", []byte(content))
		wantFile(t, there+"/f", []byte(content))
	}
	writeFile(t, here+"/new", []byte("moved"))
	must(t, os.Rename(here+"/new", here+"/f"))
	wantFile(t, there+"/f", []byte("moved"))
}

// Unlike read(2), sendfile, copy_file_range and mappings never ask for the size again.
func anOpenTellsTheKernelTheSize(t *testing.T, here, there string) {
	sink := openFile(t, filepath.Join(t.TempDir(), "sink"), os.O_WRONLY|os.O_CREATE)
	for size := 100; size <= 400; size += 100 {
		writeFile(t, here+"/f", noise(1, size))
		fd, err := unix.Open(there+"/f", unix.O_RDONLY|unix.O_CLOEXEC, 0)
		must(t, err)
		sent, err := unix.Sendfile(int(sink.Fd()), fd, nil, mib)
		if must(t, errors.Join(err, unix.Close(fd))); sent != size {
			t.Errorf("sendfile got %d bytes of %d", sent, size)
		}
	}
}

func absencesAndListingsAreFresh(t *testing.T, here, there string) {
	for _, name := range []string{"a", "b"} {
		_, err := os.Stat(there + "/" + name)
		wantErrno(t, err, syscall.ENOENT)
		writeFile(t, here+"/"+name, nil)
		if got := names(t, there); !slices.Equal(got, []string{name}) {
			t.Errorf("the names are %q, want %s", got, name)
		}
		lstat(t, there+"/"+name)
		must(t, os.Remove(here+"/"+name))
		_, err = os.Open(there + "/" + name)
		wantErrno(t, err, syscall.ENOENT)
	}
}

func aRemovalFollowsThePathAsItIs(t *testing.T, here, there string) {
	shell(t, here, "mkdir d next; echo kept >d/f; echo doomed >next/f")
	wantFile(t, there+"/d/f", []byte("kept\n"))
	must(t, unix.Renameat2(unix.AT_FDCWD, here+"/d", unix.AT_FDCWD, here+"/next", unix.RENAME_EXCHANGE))
	must(t, unix.Unlink(there+"/d/f"))
	wantFile(t, here+"/next/f", []byte("kept\n"))
}

func contestedChangesAreAtomic(t *testing.T, here, there string) {
	winners := func(loss syscall.Errno, call func(dir string) error) (count int) {
		errs := make(chan error)
		for _, dir := range []string{here, there} {
			go func() { errs <- call(dir) }()
		}
		for range 2 {
			if err := <-errs; err == nil {
				count++
			} else {
				wantErrno(t, err, loss)
			}
		}
		return count
	}
	const rounds = 4
	for i := range rounds {
		name := fmt.Sprint("/", i)
		made := winners(syscall.EEXIST, func(dir string) error {
			f, err := os.OpenFile(dir+name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
			if err != nil {
				return err
			}
			return f.Close()
		})
		moved := winners(syscall.ENOENT, func(dir string) error { return unix.Rename(dir+name, dir+name+"-moved") })
		appended := winners(0, func(dir string) error { return appendTo(dir+"/log", "x") })
		if made != 1 || moved != 1 || appended != 2 {
			t.Errorf("%d made the file, %d moved it, and %d appended", made, moved, appended)
		}
	}
	wantFile(t, there+"/log", bytes.Repeat([]byte("xx"), rounds))
}
