package crypt

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync"
	"syscall"

	"github.com/fluidfs/fluidfs/internal/disk"
)

// none is no block's number, and comes before the first checkpoint's serial.
const none = -1

// file is an open file. Every write goes to the disk before it returns.
type file struct {
	name  string
	pages pages

	syncMu sync.Mutex // held through a sync, which appends do not wait for; before mu

	mu      sync.RWMutex
	size    int64
	durable checkpoint
	syncing *checkpoint // the one that a sync is making durable
	dirty   bool        // there may be changes since the last checkpoint
	err     error       // final: the file takes no more changes

	// settled says that no block is torn. The rest counts only then.
	settled    bool
	end        int64 // there are only zeros from here on, so this is where appends go
	tail       *page // spares them a read
	tailNumber int64
}

func (f *file) Size() (int64, error) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return f.size, nil
}

func (f *file) Close() error { return f.pages.raw.Close() }

func (f *file) Forget(off, length int64) {
	from := offsetOf(off / blockBytes)
	f.pages.raw.Forget(from, offsetOf((off+length)/blockBytes)-from)
}

func (f *file) checkRange(op string, off int64, length int) error {
	if off < 0 || off > maxFileBytes-int64(length) {
		return &fs.PathError{Op: op, Path: f.name, Err: syscall.EINVAL}
	}
	return nil
}

func (f *file) ReadAt(p []byte, off int64) (n int, err error) {
	if err := f.checkRange("read", off, len(p)); err != nil {
		return 0, err
	}
	f.mu.RLock()
	defer f.mu.RUnlock()
	if want := p[:max(0, min(int64(len(p)), f.size-off))]; len(want) > 0 {
		err = f.readBlocks(off/blockBytes, blocksIn(off+int64(len(want))), func(pg *page) {
			n += copy(want[n:], pg.block()[(off+int64(n))%blockBytes:])
		})
	}
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

func (f *file) readBlocks(first, end int64, visit func(*page)) error {
	return f.pages.read(first, end, func(number int64, pg *page) (err error) {
		if pg == nil && (f.settled || number < f.durable.floor) {
			return &disk.DamageError{Name: f.name, From: number * blockBytes, To: min(f.size, (number+1)*blockBytes)}
		}
		if pg == nil {
			if pg, err = f.beforeTear(number); err != nil {
				return err
			}
		}
		visit(pg)
		return nil
	})
}

// fetch puts a block of a settled file in pg.
func (f *file) fetch(number int64, pg *page) error {
	switch {
	case number*blockBytes >= f.end:
		clear(pg[:])
	case number == f.tailNumber:
		*pg = *f.tail
	default:
		return f.readBlocks(number, number+1, func(found *page) { *pg = *found })
	}
	return nil
}

func (f *file) WriteAt(p []byte, off int64) (n int, err error) {
	if err := f.checkRange("write", off, len(p)); err != nil || len(p) == 0 {
		return 0, err
	}
	f.mu.Lock()
	if f.settled && f.mayTear(off/blockBytes, blocksIn(off+int64(len(p)))) {
		defer f.mu.Unlock()
		return f.store(p, off)
	}
	f.mu.Unlock()

	defer f.lockAll()()
	for n < len(p) && err == nil {
		at, part := off+int64(n), p[n:]
		if err = f.protect(at / blockBytes); err != nil {
			break
		}
		if !f.mayTear(at/blockBytes, blocksIn(at+int64(len(part)))) {
			part = part[:blockBytes-at%blockBytes]
		}
		var stored int
		stored, err = f.store(part, at)
		n += stored
	}
	return n, err
}

func (f *file) lockAll() (unlock func()) {
	f.syncMu.Lock()
	f.mu.Lock()
	return func() {
		f.mu.Unlock()
		f.syncMu.Unlock()
	}
}

// store writes to blocks that may be torn.
func (f *file) store(p []byte, off int64) (int, error) {
	first, limit := off/blockBytes, off+int64(len(p))
	if err := f.grow(first * blockBytes); err != nil {
		return 0, err
	}
	end := f.end
	if data := trimZeros(p); len(data) > 0 {
		end = max(end, off+int64(len(data)))
	}
	stored, err := f.writeBlocks(first, blocksIn(limit), max(f.size, limit), func(number int64, pg *page) error {
		start := number * blockBytes
		if start < off || start+blockBytes > limit {
			if err := f.fetch(number, pg); err != nil {
				return err
			}
		}
		copy(pg.block()[max(0, off-start):], p[max(0, start-off):])
		if number == f.tailNumber || number == end/blockBytes {
			if f.tail == nil {
				f.tail = new(page)
			}
			*f.tail, f.tailNumber = *pg, number
		}
		return nil
	})
	if stored == first {
		return 0, err
	}
	limit = min(limit, stored*blockBytes)
	f.size, f.end = max(f.size, limit), max(f.end, min(end, limit))
	return int(limit - off), err
}

// writeBlocks is pages.write for a file that is to have that size.
func (f *file) writeBlocks(first, end, size int64, fill func(number int64, pg *page) error) (int64, error) {
	if f.err != nil {
		return first, f.err
	}
	f.dirty = true
	stored, err := f.pages.write(first, end, func(number int64, pg *page) error {
		err := fill(number, pg)
		clear(pg[blockBytes:])
		pg.setSize(min(size, (number+1)*blockBytes))
		return err
	})
	if err != nil {
		f.tailNumber = none
	}
	if errors.Is(err, errTorn) && stored < blocksIn(f.size) {
		err = f.fail(err)
	}
	return stored, err
}

// fail does not wrap its cause, or a Reserve would wait for space that cannot help.
func (f *file) fail(cause error) error {
	f.err = fmt.Errorf("file %q takes no more changes (%s): %w", f.name, cause.Error(), syscall.EIO)
	return f.err
}

// grow adds zeros to a file that is shorter than size.
func (f *file) grow(size int64) error {
	if size <= f.size {
		return nil
	}
	stored, err := f.writeBlocks(blocksIn(f.size), blocksIn(size), size, f.fetch)
	f.size = min(size, stored*blockBytes)
	return err
}

func (f *file) Truncate(size int64) error {
	if err := f.checkRange("truncate", size, 0); err != nil {
		return err
	}
	defer f.lockAll()()
	last := size / blockBytes
	if err := f.protect(last); err != nil {
		return err
	}
	if err := f.grow(size); err != nil {
		return err
	}
	// A file is as long as its newest checkpoint says, at the least.
	f.dirty = true
	if err := f.pages.save(f.durable.next(size)); err != nil || size == f.size {
		return err
	}
	if err := f.pages.raw.Truncate(offsetOf(blocksIn(size))); err != nil {
		return err
	}
	f.size = min(f.size, blocksIn(size)*blockBytes)
	f.end, f.durable.top, f.tailNumber = min(f.end, f.size), min(f.durable.top, last), none
	_, err := f.writeBlocks(last, blocksIn(size), size, func(number int64, pg *page) error {
		err := f.fetch(number, pg)
		clear(pg.block()[size%blockBytes:])
		return err
	})
	if err == nil {
		f.size, f.end = size, min(f.end, size)
	}
	return err
}

// trimZeros is quick on the long runs that pad a file.
func trimZeros(p []byte) []byte {
	var run [256]byte
	for bytes.HasSuffix(p, run[:]) {
		p = p[:len(p)-len(run)]
	}
	return bytes.TrimRight(p, "\x00")
}
