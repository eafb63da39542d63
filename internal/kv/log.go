package kv

import (
	"encoding/binary"
	"hash/crc32"
	"sync"

	"github.com/syndtr/goleveldb/leveldb/storage"

	"github.com/fluidfs/fluidfs/internal/disk"
)

// Left to itself, goleveldb skips a bad stretch of a journal or manifest and
// applies what follows, and cannot tell a torn write from rot. So its writes
// are wrapped in frames, of which it is shown the unbroken prefix:
//
//	checksum  uint32  CRC32C of the rest, seeded with the file's number and the frame's offset
//	length    uint32  of the payload
//	synced    uint64  how much of the file was durable when the frame was written
//	payload
//
// Numbers are little-endian. An empty frame follows each sync. A bad frame that
// a later one calls durable was not torn, and to drop it would lose data silently.
const frameHeaderBytes = 16

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func frameChecksum(fileNumber, offset int64, frame []byte) uint32 {
	return crc32.Update(uint32(fileNumber<<20+offset), castagnoli, frame[4:])
}

// logFile appends frames to a journal or a manifest.
type logFile struct {
	file   disk.File
	number int64
	syncMu sync.Mutex // held through a sync, which writes do not wait for

	mu          sync.Mutex
	frame       []byte
	size        int64
	payloadEnd  int64 // the end of the last frame that is not empty
	syncedBytes int64
	err         error // final: after a failure, what the file holds is unknown
}

func (l *logFile) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.err == nil && len(p) > 0 {
		l.err = l.appendFrame(p)
		l.payloadEnd = l.size
	}
	if l.err != nil {
		return 0, l.err
	}
	return len(p), nil
}

func (l *logFile) appendFrame(payload []byte) error {
	frame := append(l.frame[:0], 0, 0, 0, 0)
	frame = binary.LittleEndian.AppendUint32(frame, uint32(len(payload)))
	frame = binary.LittleEndian.AppendUint64(frame, uint64(l.syncedBytes))
	frame = append(frame, payload...)
	binary.LittleEndian.PutUint32(frame, frameChecksum(l.number, l.size, frame))
	l.frame = frame
	n, err := l.file.WriteAt(frame, l.size)
	l.size += int64(n)
	return err
}

func (l *logFile) Sync() error {
	l.mu.Lock()
	needed := l.payloadEnd
	l.mu.Unlock()

	l.syncMu.Lock()
	defer l.syncMu.Unlock()
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.err != nil || l.syncedBytes >= needed {
		return l.err
	}
	size := l.size
	l.mu.Unlock()
	err := l.file.Sync()
	l.mu.Lock()
	if l.err == nil {
		if l.err = err; err == nil {
			l.syncedBytes = size
			l.err = l.appendFrame(nil)
		}
	}
	return l.err
}

func (l *logFile) Close() error {
	l.syncMu.Lock()
	defer l.syncMu.Unlock()
	return l.file.Close()
}

// readLog returns the payloads of a file's frames, up to the first bad one.
func readLog(fs disk.FS, fd storage.FileDesc) ([]byte, error) {
	data, err := disk.ReadFile(fs, fd.String())
	if err != nil {
		return nil, err
	}
	size := int64(len(data))
	// frameAt finds a good frame that vouches for minSynced bytes or more.
	frameAt := func(offset, minSynced int64) (payload []byte, ok bool) {
		if offset+frameHeaderBytes > size {
			return nil, false
		}
		frame := data[offset:]
		length := frameHeaderBytes + int64(binary.LittleEndian.Uint32(frame[4:]))
		synced := int64(binary.LittleEndian.Uint64(frame[8:]))
		if offset+length > size || synced < minSynced || synced > offset {
			return nil, false
		}
		frame = frame[:length]
		return frame[frameHeaderBytes:], binary.LittleEndian.Uint32(frame) == frameChecksum(fd.Num, offset, frame)
	}

	payloads, end := data[:0], int64(0) // in place: each moves towards the start
	for payload, ok := frameAt(0, 0); ok; payload, ok = frameAt(end, 0) {
		payloads = append(payloads, payload...)
		end += frameHeaderBytes + int64(len(payload))
	}
	for offset := end + 1; offset < size; offset++ {
		if _, ok := frameAt(offset, end+1); ok {
			return nil, damaged(fd.String())
		}
	}
	return payloads, nil
}
