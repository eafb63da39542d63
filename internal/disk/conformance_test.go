package disk_test

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/crypt"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func wantFile(t *testing.T, d disk.FS, name, want string) {
	t.Helper()
	if got, err := disk.ReadFile(d, name); err != nil || string(got) != want {
		t.Fatalf("%s holds %.20q, want %.20q: %v", name, got, want, err)
	}
}

func TestConformance(t *testing.T) {
	for name, open := range map[string]func(*testing.T) disk.FS{
		"OS":            func(t *testing.T) disk.FS { return disk.OS(t.TempDir()) },
		"Mem":           func(*testing.T) disk.FS { return disktest.New() },
		"Encrypted OS":  func(t *testing.T) disk.FS { return crypt.New(disk.OS(t.TempDir()), crypt.Key{1}) },
		"Encrypted Mem": func(*testing.T) disk.FS { return crypt.New(disktest.New(), crypt.Key{1}) },
		"PastDamage":    func(*testing.T) disk.FS { return disk.PastDamage(disktest.New()) },
		"Sub": func(t *testing.T) disk.FS {
			d := disk.Sub(disk.OS(t.TempDir()), "x/y")
			must(t, d.MkdirAll("."))
			return d
		},
		"Reserve": func(t *testing.T) disk.FS {
			r, err := disk.NewReserve(disktest.New(), nil)
			must(t, errors.Join(err, r.MkdirAll("x")))
			return disk.Sub(r, "x")
		},
	} {
		t.Run(name+"/names", func(t *testing.T) { testNames(t, open(t)) })
		t.Run(name+"/bytes", func(t *testing.T) { testBytes(t, open(t)) })
		t.Run(name+"/handles", func(t *testing.T) { testHandles(t, open(t)) })
	}
}

func testNames(t *testing.T, d disk.FS) {
	_, err := d.Open("absent")
	wantError(t, err, fs.ErrNotExist)
	_, err = d.Create("absent/file")
	wantError(t, err, fs.ErrNotExist)
	_, err = d.List("absent")
	wantError(t, err, fs.ErrNotExist)
	wantError(t, d.Remove("absent"), fs.ErrNotExist)
	wantError(t, d.Rename("absent", "other"), fs.ErrNotExist)
	wantError(t, d.SyncDir("absent"), fs.ErrNotExist)

	must(t, errors.Join(d.MkdirAll("a/b"), d.MkdirAll("a/b")))
	for _, name := range []string{"a/z", "a/c", "a/\xff", "a/b/deep", "top"} {
		must(t, disk.WriteFile(d, name, []byte(name)))
	}
	if d.MkdirAll("top") == nil || d.MkdirAll("top/below") == nil {
		t.Fatal("a directory was made over a file")
	}
	must(t, errors.Join(d.Rename("top", "a/z"), d.Remove("a/c")))
	wantFile(t, d, "a/z", "top")
	for dir, want := range map[string][]string{".": {"a"}, "a": {"b", "z", "\xff"}} {
		if got, err := d.List(dir); err != nil || !slices.Equal(got, want) {
			t.Fatalf("%s lists %q, want %q: %v", dir, got, want, err)
		}
	}
	if space, err := d.Space(); err != nil || space.FreeBytes <= 0 || space.FreeBytes > space.TotalBytes {
		t.Fatalf("space is %+v: %v", space, err)
	}
}

func testBytes(t *testing.T, d disk.FS) {
	f, err := d.Create("file")
	must(t, err)
	var want []byte
	resize := func(size int) { want = append(want, make([]byte, max(0, size-len(want)))...)[:size] }
	rng := rand.New(rand.NewPCG(1, 1))
	for i := range 300 {
		off, p := rng.IntN(20_000), bytes.Repeat([]byte{byte(i)}, 1+rng.IntN(10_000))
		switch rng.IntN(3) {
		case 0:
			_, err := f.WriteAt(p, int64(off))
			must(t, err)
			resize(max(len(want), off+len(p)))
			copy(want[off:], p)
		case 1:
			must(t, f.Truncate(int64(off)))
			resize(off)
		case 2:
			n, err := f.ReadAt(p, int64(off))
			there := want[min(off, len(want)):min(off+len(p), len(want))]
			if !bytes.Equal(p[:n], there) || (n < len(p)) != errors.Is(err, io.EOF) {
				t.Fatalf("step %d: read %d bytes of %d, want %d: %v", i, n, len(p), len(there), err)
			}
		}
	}
	_, err = f.WriteAt([]byte("across"), 4<<20-3)
	must(t, errors.Join(err, f.Sync(), f.Close()))
	resize(4<<20 - 3)
	wantFile(t, d, "file", string(want)+"across")

	f, err = d.Create("file")
	must(t, errors.Join(err, f.Close()))
	wantFile(t, d, "file", "")
}

func testHandles(t *testing.T, d disk.FS) {
	must(t, disk.WriteFile(d, "file", []byte("old")))
	f, err := d.Open("file")
	must(t, errors.Join(err, disk.WriteFile(d, "file", []byte("new"))))
	p := make([]byte, 3)
	if _, err := f.ReadAt(p, 0); err != nil || string(p) != "old" {
		t.Fatalf("a replaced file reads %q: %v", p, err)
	}
	must(t, f.Close())
	_, err = f.ReadAt(p, 0)
	wantError(t, err, fs.ErrClosed)
	wantError(t, f.Sync(), fs.ErrClosed)
	wantError(t, f.Close(), fs.ErrClosed)
}

func TestOSKeepsFilesToTheirOwner(t *testing.T) {
	root := t.TempDir()
	d := disk.OS(root)
	must(t, errors.Join(d.MkdirAll("a/b"), disk.WriteFile(d, "a/key", nil)))
	for _, name := range []string{"a", "a/b", "a/key"} {
		info, err := os.Stat(filepath.Join(root, name))
		if must(t, err); info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has mode %v", name, info.Mode())
		}
	}
}
