package volume

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"strconv"
	"syscall"

	"github.com/fluidfs/fluidfs/internal/disk"
)

const (
	journalMagic  = "FLUIDBOX"
	journalFormat = 1
	headerBytes   = len(journalMagic) + 1
	frameBytes    = 12 // checksum of the rest, the record's length, and how much of the file was synced
	segmentBytes  = 4 << 20
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// journal is a sequence of records in numbered, append-only files. All but the
// last file are wholly synced. It is not safe for concurrent use.
type journal struct {
	fs       disk.FS
	segments []uint64
	head     disk.File // the last segment, or nil if there is none
	end      int64     // of the last good record in head
	found    int64     // how much head had when it was opened, less any padding
	synced   int64     // how much of head is known to be on disk
	frame    []byte
}

// place is where a record starts.
type place struct {
	segment uint64
	offset  int64
}

func segmentName(n uint64) string { return fmt.Sprintf("%016x", n) }

// openJournal visits the records in order. It ends at a record in the last
// segment that a crash tore, and the caller must then call cutAt.
func openJournal(fs disk.FS, visit func(at place, record []byte) error) (*journal, error) {
	j := &journal{fs: fs}
	names, err := fs.List(".")
	if errors.Is(err, syscall.ENOENT) {
		return j, nil // its first record makes the directory
	} else if err != nil {
		return nil, err
	}
	for _, name := range names {
		if n, err := strconv.ParseUint(name, 16, 64); err == nil {
			j.segments = append(j.segments, n)
		}
	}
	for i, n := range j.segments {
		data, err := disk.ReadFile(fs, segmentName(n))
		if err != nil {
			return nil, err
		}
		if j.end, err = scanSegment(n, data, visit); err != nil {
			return nil, err
		}
		j.found = int64(len(bytes.TrimRight(data, "\x00")))
		if i < len(j.segments)-1 && j.end < int64(len(data)) || j.end < j.found && wasSynced(data, j.end) {
			return nil, damaged(place{n, j.end})
		}
	}
	if len(j.segments) > 0 {
		j.head, err = j.open(j.tail())
	}
	return j, err
}

func (j *journal) open(end place) (disk.File, error) {
	f, err := j.fs.Open(segmentName(end.segment))
	if err != nil {
		return nil, err
	}
	return disk.Padded(j.fs, f, end.offset), nil
}

func damaged(at place) error {
	return fmt.Errorf("outbox file %s is damaged at byte %d: restore it, or empty the outbox directory "+
		"to start without the changes that had not committed", segmentName(at.segment), at.offset)
}

// scanSegment returns the length of a segment's valid beginning.
func scanSegment(n uint64, data []byte, visit func(place, []byte) error) (int64, error) {
	if len(data) < headerBytes || !bytes.HasPrefix(data, []byte(journalMagic)) {
		return 0, damaged(place{n, 0})
	}
	if format := data[headerBytes-1]; format != journalFormat {
		return 0, fmt.Errorf("the outbox has format %d, and this release reads %d: upgrade FluidFS", format, journalFormat)
	}
	for at := int64(headerBytes); ; {
		record, ok := parseFrame(data[at:])
		if !ok {
			return at, nil
		}
		if err := visit(place{n, at}, record); err != nil {
			return 0, err
		}
		at += int64(frameBytes + len(record))
	}
}

func parseFrame(data []byte) (record []byte, ok bool) {
	if len(data) < frameBytes {
		return nil, false
	}
	end := frameBytes + int64(binary.LittleEndian.Uint32(data[4:]))
	if end == frameBytes || end > int64(len(data)) || binary.LittleEndian.Uint32(data) != crc32.Checksum(data[4:end], castagnoli) {
		return nil, false
	}
	return data[frameBytes:end], true
}

// wasSynced tells rot from a torn write: it reports whether some later frame
// says that the bytes at an offset had reached the disk.
func wasSynced(data []byte, offset int64) bool {
	for at := offset + 1; at+frameBytes <= int64(len(data)); at++ {
		if claimed := int64(binary.LittleEndian.Uint32(data[at+8:])); claimed > offset && claimed <= at {
			if _, ok := parseFrame(data[at:]); ok {
				return true
			}
		}
	}
	return false
}

// tail returns where the next record goes.
func (j *journal) tail() place {
	if len(j.segments) == 0 {
		return place{}
	}
	return place{j.segments[len(j.segments)-1], j.end}
}

// cutAt durably drops the last segment's bytes from an offset on, so that they
// cannot come back to life behind new records.
func (j *journal) cutAt(offset int64) error {
	if j.head == nil {
		return nil
	}
	size, err := j.head.Size()
	if err == nil && size > offset {
		err = j.head.Truncate(offset)
	}
	if err == nil {
		j.end, j.synced, err = offset, offset, syncSegment(j.head)
	}
	return err
}

// errSync marks a failed sync, after which the file's content is unknown.
var errSync = errors.New("syncing the outbox failed")

func syncSegment(f disk.File) error {
	if err := f.Sync(); err != nil {
		return fmt.Errorf("%w: %w", errSync, err)
	}
	return nil
}

// append hands a record to the operating system. If it fails, the next record
// takes its place.
func (j *journal) append(encode func(buf []byte) []byte) (bytes int, err error) {
	if j.head == nil {
		if err := j.rotate(); err != nil {
			return 0, err
		}
	}
	j.frame = encode(append(j.frame[:0], make([]byte, frameBytes)...))
	binary.LittleEndian.PutUint32(j.frame[4:], uint32(len(j.frame)-frameBytes))
	binary.LittleEndian.PutUint32(j.frame[8:], uint32(j.synced))
	binary.LittleEndian.PutUint32(j.frame, crc32.Checksum(j.frame[4:], castagnoli))
	if _, err := j.head.WriteAt(j.frame, j.end); err != nil {
		return 0, err
	}
	j.end += int64(len(j.frame))
	return len(j.frame), nil
}

// rotate starts a new segment.
func (j *journal) rotate() error {
	if err := j.cutAt(j.end); err != nil {
		return err
	}
	next := j.tail().segment + 1
	if j.head == nil {
		if err := j.fs.MkdirAll("."); err != nil {
			return err
		}
	}
	if err := disk.WriteFile(j.fs, segmentName(next), append([]byte(journalMagic), journalFormat)); err != nil {
		return err
	}
	head, err := j.open(place{next, int64(headerBytes)})
	if err != nil {
		return err
	}
	err = j.close()
	j.segments, j.head, j.end, j.synced = append(j.segments, next), head, int64(headerBytes), 0
	return err
}

// dropBefore removes the segments before the given one. It need not be durable:
// ops that come back have committed, and are recognised as such.
func (j *journal) dropBefore(segment uint64) error {
	for ; len(j.segments) > 1 && j.segments[0] < segment; j.segments = j.segments[1:] {
		if err := j.fs.Remove(segmentName(j.segments[0])); err != nil {
			return err
		}
	}
	return nil
}

func (j *journal) close() error {
	if j.head == nil {
		return nil
	}
	return j.head.Close()
}

// eraseJournal removes one that is not open, and its directory.
func eraseJournal(fs disk.FS) error {
	names, err := fs.List(".")
	for i := 0; i < len(names) && err == nil; i++ {
		err = fs.Remove(names[i])
	}
	if err == nil {
		err = fs.Remove(".")
	}
	if errors.Is(err, syscall.ENOENT) {
		return nil
	}
	return err
}
