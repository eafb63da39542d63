package disk

import "sync"

const (
	// A file is padded once so many syncs in a row have each had little to store.
	smallSyncs     = 4
	smallSyncBytes = 32 << 10
	paddingBytes   = 256 << 10
)

var zeros [paddingBytes]byte

// Padded is for a file that grows from an offset, and is synced often. It keeps
// some zeros ahead of the end, since a sync that changes neither the file's size
// nor its blocks takes half as long. Close removes them, but a crash does not.
func Padded(fs FS, f File, end int64) File { return &padded{File: f, fs: fs, end: end, synced: end} }

type padded struct {
	File
	fs FS

	mu          sync.Mutex // held to write, so that zeros never land on data
	end, synced int64
	zerosEnd    int64
	streak      int // of small syncs
}

func (p *padded) WriteAt(data []byte, at int64) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	n, err := p.File.WriteAt(data, at)
	p.end = max(p.end, at+int64(n))
	return n, err
}

func (p *padded) Truncate(size int64) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	err := p.File.Truncate(size)
	if err == nil {
		p.end, p.zerosEnd = size, size
	}
	return err
}

func (p *padded) Sync() error {
	p.pad()
	return p.File.Sync()
}

func (p *padded) pad() {
	p.mu.Lock()
	defer p.mu.Unlock()
	grown := p.end - p.synced
	if p.synced, p.streak = p.end, p.streak+1; grown <= 0 || grown > smallSyncBytes {
		p.streak = 0
	}
	if p.streak >= smallSyncs && p.zerosEnd < p.end+grown && Room(p.fs, paddingBytes) == nil {
		from := max(p.end, p.zerosEnd)
		n, _ := p.File.WriteAt(zeros[:], from) // it only saves time
		p.zerosEnd = from + int64(n)
	}
}

func (p *padded) Close() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.zerosEnd > p.end {
		_ = p.File.Truncate(p.end) // it only saves space
	}
	return p.File.Close()
}
