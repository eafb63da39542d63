package main

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
)

// journal is every reading so far, one a line, and a note of the last batch that
// was begun.
type journal struct {
	dir, file *os.File
	lines     int
	size      atomic.Int64 // how much is on disk, and so may be sent
}

// batch is a range of the journal, and so of the file in the cluster.
type batch struct{ from, to int64 }

func openJournal(dir string) (j *journal, err error) {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	j = new(journal)
	if j.dir, err = os.Open(dir); err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(j.dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		return nil, fmt.Errorf("another sensor is using %s: %w", dir, err)
	}
	if j.file, err = os.OpenFile(j.path("readings"), os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o644); err != nil {
		return nil, err
	}
	for lines := bufio.NewReader(j.file); ; j.lines++ {
		line, err := lines.ReadBytes('\n')
		if errors.Is(err, io.EOF) {
			// A crash may have left half a reading, or a whole one that is not yet on disk.
			return j, cmp.Or(j.file.Truncate(j.size.Load()), j.file.Sync(), j.dir.Sync())
		} else if err != nil {
			return nil, err
		}
		j.size.Add(int64(len(line)))
	}
}

func (j *journal) path(name string) string { return filepath.Join(j.dir.Name(), name) }

func (j *journal) close() { _, _ = j.file.Close(), j.dir.Close() } // all is synced

func (j *journal) add(reading string) error {
	n, err := j.file.WriteString(reading + "\n")
	if err := cmp.Or(err, j.file.Sync()); err != nil {
		return err
	}
	j.lines++
	j.size.Add(int64(n))
	return nil
}

func (j *journal) read(b batch) ([]byte, error) {
	data := make([]byte, b.to-b.from)
	_, err := j.file.ReadAt(data, b.from)
	return data, err
}

// begin notes a batch before it is sent, and with that, that all before it arrived.
func (j *journal) begin(b batch) error {
	note, err := os.Create(j.path("batch.new"))
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(note, b.from, b.to)
	if err := cmp.Or(err, note.Sync(), note.Close()); err != nil {
		return err
	}
	return cmp.Or(os.Rename(note.Name(), j.path("batch")), j.dir.Sync())
}

func (j *journal) lastBatch() (b batch, err error) {
	note, err := os.ReadFile(j.path("batch"))
	if errors.Is(err, fs.ErrNotExist) {
		return batch{}, nil
	} else if err != nil {
		return batch{}, err
	}
	if _, err := fmt.Sscan(string(note), &b.from, &b.to); err != nil || b.from < 0 || b.from > b.to || b.to > j.size.Load() {
		return batch{}, fmt.Errorf("%s is not a range of the journal", j.path("batch"))
	}
	return b, nil
}
