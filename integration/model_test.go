package integration

import (
	"errors"
	"flag"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

var seeds = flag.Uint64("seeds", 2, "how many seeds TestRandomOperations runs")

// TestRandomOperations does the same seeded operations in a mount and in a local
// directory. Each must have the same result, and leave the same tree.
func TestRandomOperations(t *testing.T) {
	runScenarios(t, randomOperations(*seeds))
	runEventual(t, randomOperations((*seeds+1)/2))
}

func randomOperations(seeds uint64) map[string]scenario {
	scenarios := map[string]scenario{}
	for seed := range seeds {
		scenarios[fmt.Sprint("seed ", seed)] = func(t *testing.T, here, there string) {
			fluid, local := newActor(t, here, seed), newActor(t, t.TempDir(), seed)
			steps := 2500
			if here != there {
				steps = 700
			}
			for i := range steps {
				if got, want := fluid.step(), local.step(); got != want {
					t.Fatalf("step %d gave\n\t%s\nand locally\n\t%s", i, got, want)
				}
			}
			fluid.closeAll()
			if got, want := describe(t, there), describe(t, local.root); got != want {
				t.Errorf("the tree is\n%s\nand locally\n%s", got, want)
			}
		}
	}
	return scenarios
}

// actor makes choices that depend only on its seed and on earlier results.
type actor struct {
	*rand.Rand
	root  string
	files [4]*os.File
}

func newActor(t *testing.T, root string, seed uint64) *actor {
	a := &actor{Rand: rand.New(rand.NewPCG(seed, 0)), root: root}
	t.Cleanup(a.closeAll)
	return a
}

func (a *actor) closeAll() {
	for _, f := range a.files {
		_ = f.Close()
	}
}

func (a *actor) path() string {
	names := []string{"a", "b", "c", "d", "d/a", "d/b", "d/e", "d/e/a", "c/a"}
	return filepath.Join(a.root, names[a.IntN(len(names))])
}

// size favours small numbers, and reaches past the largest blob.
func (a *actor) size() int64 { return a.Int64N(1 << []int{4, 13, 13, 17, 17, 21}[a.IntN(6)]) }

// step does one operation, and says what it was and what came of it.
func (a *actor) step() string {
	slot := a.IntN(len(a.files))
	var what string
	var err error
	if f := a.files[slot]; a.IntN(3) == 0 || f == nil {
		what, err = a.onNames(slot)
	} else {
		what, err = a.onFile(f)
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		err = errno
	}
	return strings.ReplaceAll(fmt.Sprint(what, ": ", err), a.root, "")
}

func (a *actor) onNames(slot int) (string, error) {
	p, q := a.path(), a.path()
	switch a.IntN(12) {
	case 0:
		return "mkdir " + p, unix.Mkdir(p, 0o755)
	case 1:
		return "rmdir " + p, unix.Rmdir(p)
	case 2:
		return "unlink " + p, unix.Unlink(p)
	case 3:
		return "link " + p + " " + q, unix.Link(p, q)
	case 4, 5:
		flags := []uint{0, 0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE}[a.IntN(4)]
		return fmt.Sprint("rename ", p, q, flags), unix.Renameat2(unix.AT_FDCWD, p, unix.AT_FDCWD, q, flags)
	case 6:
		size := a.size()
		return fmt.Sprint("truncate ", p, size), unix.Truncate(p, size)
	case 7:
		return "chmod " + p, unix.Chmod(p, 0o700|a.Uint32N(0o100))
	}
	_ = a.files[slot].Close()
	flags := os.O_RDWR | os.O_CREATE | []int{0, 0, os.O_TRUNC, os.O_APPEND, os.O_EXCL}[a.IntN(5)]
	var err error
	a.files[slot], err = os.OpenFile(p, flags, 0o644)
	return fmt.Sprint("open ", p, flags), err
}

func (a *actor) onFile(f *os.File) (string, error) {
	fd, at, size := int(f.Fd()), a.size(), a.size()+1
	what := fmt.Sprint(" ", f.Name(), " ", at, size)
	switch a.IntN(12) {
	case 0, 1, 2, 3:
		n, err := unix.Pwrite(fd, noise(byte(a.Int()), int(size)), at)
		return fmt.Sprint("write", what, n), err
	case 4:
		return "ftruncate" + what, f.Truncate(at)
	case 5:
		mode := []uint32{0, unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE}[a.IntN(2)]
		return fmt.Sprint("fallocate", what, mode), unix.Fallocate(fd, mode, at, size)
	case 6:
		return "fsync" + what, f.Sync()
	case 7:
		source, from := a.files[a.IntN(len(a.files))], a.size()
		for size > 0 && source != nil && !sameFile(f, source) {
			n, err := unix.CopyFileRange(int(source.Fd()), &from, fd, &at, int(size), 0)
			if size -= int64(n); err != nil || n == 0 {
				return fmt.Sprint("copy", what, from), err
			}
		}
		return "copy" + what, nil
	case 8:
		var st unix.Stat_t
		err := unix.Fstat(fd, &st)
		return fmt.Sprint("fstat", what, st.Size, st.Nlink, st.Mode), err
	}
	_ = unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED) // or the daemon would never be asked
	data, err := io.ReadAll(io.NewSectionReader(f, at, size))
	return fmt.Sprint("read", what, len(data), crc32.ChecksumIEEE(data)), err
}

func sameFile(a, b *os.File) bool {
	infoA, _ := a.Stat()
	infoB, _ := b.Stat()
	return os.SameFile(infoA, infoB)
}

// describe lists a tree's names, modes, link counts and contents.
func describe(t *testing.T, root string) string {
	var out strings.Builder
	must(t, filepath.WalkDir(root, func(path string, e fs.DirEntry, err error) error {
		if err != nil || path == root {
			return err
		}
		st := lstat(t, path)
		fmt.Fprintf(&out, "%s %o", path[len(root):], st.Mode)
		if !e.IsDir() {
			var data []byte
			data, err = os.ReadFile(path)
			fmt.Fprint(&out, " ", st.Nlink, st.Size, crc32.ChecksumIEEE(data))
		}
		out.WriteByte('\n')
		return err
	}))
	return out.String()
}
