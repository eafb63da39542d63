package kv

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/syndtr/goleveldb/leveldb/storage"

	"github.com/fluidfs/fluidfs/internal/disk"
)

const (
	formatVersion = 1

	// The file currentName holds the format's version and the manifest's number.
	currentName   = "CURRENT"
	currentLayout = "fluidfs-kv %d\nmanifest %d\n"

	tableBufferBytes = 64 << 10
)

// files is goleveldb's storage on a disk.FS. It adds the syncs that goleveldb
// leaves out: of a full journal before the next begins, and of files' names.
type files struct {
	fs       disk.FS
	manifest storage.FileDesc // the one that CURRENT names, or may; set only while opening
	journal  atomic.Pointer[logFile]
}

func openFiles(parent disk.FS, dir string) (*files, error) {
	if err := parent.MkdirAll(dir); err != nil {
		return nil, err
	}
	f := &files{fs: disk.Sub(parent, dir)}
	current, err := disk.ReadFile(f.fs, currentName)
	if errors.Is(err, fs.ErrNotExist) {
		return f, f.clearFalseStart()
	} else if err != nil {
		return nil, err
	}
	var version int
	f.manifest.Type = storage.TypeManifest
	_, err = fmt.Sscanf(string(current), currentLayout, &version, &f.manifest.Num)
	if version > formatVersion {
		return nil, fmt.Errorf("it has format %d and this release reads format %d: upgrade FluidFS", version, formatVersion)
	} else if err != nil {
		return nil, damaged(currentName)
	}
	return f, nil
}

func damaged(name string) error {
	return fmt.Errorf("file %q %w: restore the data directory from a backup, or join the cluster afresh with an empty one", name, errDamaged)
}

// clearFalseStart removes the manifest of a database whose creation was cut
// short, which goleveldb would take for the remains of a lost one.
func (f *files) clearFalseStart() error {
	found, err := f.List(storage.TypeAll)
	if err != nil || len(found) == 0 {
		return err
	}
	if len(found) > 1 || found[0].Type != storage.TypeManifest {
		return damaged(currentName)
	}
	return f.Remove(found[0])
}

func (f *files) syncJournal() error {
	if journal := f.journal.Load(); journal != nil {
		return journal.Sync()
	}
	return nil
}

func (f *files) GetMeta() (storage.FileDesc, error) {
	if f.manifest.Zero() {
		return f.manifest, fs.ErrNotExist
	}
	return f.manifest, nil
}

func (f *files) SetMeta(fd storage.FileDesc) error {
	f.manifest = fd
	return disk.WriteFile(f.fs, currentName, fmt.Appendf(nil, currentLayout, formatVersion, fd.Num))
}

func (f *files) List(types storage.FileType) ([]storage.FileDesc, error) {
	names, err := f.fs.List(".")
	var found []storage.FileDesc
	for _, name := range names {
		num, _ := strconv.ParseInt(strings.TrimFunc(name, func(r rune) bool { return r < '0' || r > '9' }), 10, 64)
		for _, t := range []storage.FileType{storage.TypeManifest, storage.TypeJournal, storage.TypeTable} {
			if fd := (storage.FileDesc{Type: t, Num: num}); types&t != 0 && fd.String() == name {
				found = append(found, fd)
			}
		}
	}
	return found, err
}

func (f *files) Open(fd storage.FileDesc) (storage.Reader, error) {
	if fd.Type != storage.TypeTable {
		data, err := readLog(f.fs, fd)
		if err != nil {
			return nil, err
		}
		return fileReader{io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data))), io.NopCloser(nil)}, nil
	}
	file, err := f.fs.Open(fd.String())
	if err != nil {
		return nil, err
	}
	size, err := file.Size()
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return fileReader{io.NewSectionReader(file, 0, size), file}, nil
}

func (f *files) Create(fd storage.FileDesc) (storage.Writer, error) {
	if fd.Type == storage.TypeJournal {
		// No batch in the new journal may outlive one in the old.
		if err := f.syncJournal(); err != nil {
			return nil, err
		}
	}
	file, err := f.fs.Create(fd.String())
	if err != nil {
		return nil, err
	}
	if err := f.fs.SyncDir("."); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	switch fd.Type {
	case storage.TypeJournal:
		journal := &logFile{file: disk.Padded(f.fs, file, 0), number: fd.Num}
		f.journal.Store(journal)
		return journal, nil
	case storage.TypeManifest:
		return &manifestWriter{logFile: logFile{file: file, number: fd.Num}}, nil
	default:
		return tableWriter{bufio.NewWriterSize(io.NewOffsetWriter(file, 0), tableBufferBytes), file}, nil
	}
}

// Remove spares the manifest that goleveldb would discard after a failed
// SetMeta, which may have taken effect all the same.
func (f *files) Remove(fd storage.FileDesc) error {
	if fd == f.manifest {
		return nil
	}
	return f.fs.Remove(fd.String())
}

func (f *files) Rename(from, to storage.FileDesc) error {
	return f.fs.Rename(from.String(), to.String())
}

// Lock takes no lock: a node locks its whole data directory.
func (f *files) Lock() (storage.Locker, error) { return noLock{}, nil }
func (f *files) Log(string)                    {}
func (f *files) Close() error                  { return nil }

type noLock struct{}

func (noLock) Unlock() {}

type fileReader struct {
	*io.SectionReader
	io.Closer
}

// tableWriter needs no flush on Close: a table counts only once it is synced.
type tableWriter struct {
	*bufio.Writer
	disk.File
}

func (w tableWriter) Sync() error {
	if err := w.Flush(); err != nil {
		return err
	}
	return w.File.Sync()
}

// manifestWriter puts all that comes between two syncs in one frame, since
// goleveldb would apply the first half of a torn record.
type manifestWriter struct {
	logFile
	record bytes.Buffer
}

func (w *manifestWriter) Write(p []byte) (int, error) { return w.record.Write(p) }

func (w *manifestWriter) Sync() error {
	if _, err := w.record.WriteTo(&w.logFile); err != nil {
		return err
	}
	return w.logFile.Sync()
}
