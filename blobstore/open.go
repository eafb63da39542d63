package blobstore

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// Open opens the store whose packs are at the top of fs, making it if there is
// none. The index must serve nothing else. It is brought up to date from the
// packs, so an empty one is rebuilt, with the reasons that blobs were first given.
func Open(fs disk.FS, index *kv.DB, opts Options) (*Store, error) {
	s := &Store{
		fs:            fs,
		index:         index,
		log:           cmp.Or(opts.Log, slog.Default()),
		borrow:        opts.Borrow,
		heldPackBytes: maxPackBytes,
		packs:         map[packID]*pack{},
		open:          map[packID]*pack{},
		owners:        map[Owner]*account{},
		waiting:       newChanges(),
		damaged:       make(chan struct{}, 1),
	}
	s.SetCacheBytes(opts.CacheBytes)
	err := s.load()
	if err == nil {
		err = s.recover()
	}
	if err != nil {
		_ = s.Close() // it has no more to tell than err
		return nil, fmt.Errorf("open blob store: %w", err)
	}
	return s, nil
}

// load learns what packs there are, and changes nothing if any is too new.
func (s *Store) load() error {
	version, versioned, err := s.index.Get([]byte(versionKey))
	if versioned && len(version) > 0 {
		err = checkVersion("the index", uint32(version[0]))
	}
	if err != nil {
		return err
	}
	err = s.scanPages([]byte(packPrefix), func(page []pair) error {
		for _, pair := range page {
			p := &pack{id: packID(binary.BigEndian.Uint64(pair.key[len(packPrefix):])), missing: true}
			if err := codec.Decode(pair.value, p.fields); err != nil {
				return err
			}
			p.syncedBytes, s.packs[p.id] = p.size, p
		}
		return nil
	})
	if err == nil {
		err = s.loadOwners()
	}
	if err != nil {
		return err
	}

	if err := s.fs.MkdirAll("."); err != nil {
		return err
	}
	names, err := s.fs.List(".")
	if err != nil {
		return err
	}
	for _, name := range names {
		if id, ok := parsePackName(name); ok {
			p := cmp.Or(s.packs[id], &pack{id: id})
			p.missing, s.packs[id] = false, p
			if err := s.checkPackVersion(p); err != nil {
				return err
			}
		}
	}
	if versioned {
		return nil
	}
	var b kv.Batch
	b.Put([]byte(versionKey), []byte{formatVersion})
	b.Put([]byte(freshKey), []byte{})
	return s.index.Write(&b)
}

// checkPackVersion refuses a newer pack. The index vouches for sealed ones, and
// a header that is torn or rotten is no reason to give up the records after it.
func (s *Store) checkPackVersion(p *pack) error {
	if p.sealed {
		return nil
	}
	file, err := s.fs.Open(p.id.fileName())
	if err != nil {
		return err
	}
	var header [packHeaderBytes]byte
	if _, err = file.ReadAt(header[:], 0); err == nil || errors.Is(err, io.EOF) {
		err = checkVersion("pack "+p.id.fileName(), packVersion(header))
	}
	return errors.Join(err, file.Close())
}

// recover finishes what the last process left undone. No pack that it wrote is
// appended to again, so whatever a crash left at the end of one is harmless.
func (s *Store) recover() error {
	for _, id := range slices.Sorted(maps.Keys(s.packs)) {
		p := s.packs[id]
		s.lastPack = id
		s.mu.Lock()
		s.touch(p)
		s.mu.Unlock()
		var err error
		switch {
		case p.missing && p.blobs == 0:
			err = s.removePack(p)
		case p.missing:
			s.logMissing(p)
		case !p.sealed:
			err = s.indexTail(p)
		}
		if err != nil {
			return err
		}
	}
	return s.Sync()
}

// indexTail indexes a pack's sound records past the indexed mark, and seals it.
// It carries on after a bad one: that may be rot among records that were synced.
func (s *Store) indexTail(p *pack) error {
	_, file, err := s.acquire(p.id)
	if err != nil {
		return err
	}
	defer s.release(p)
	size, err := file.Size()
	if err != nil {
		return err
	}
	buf := buffers.Get().(*buffer)
	defer buffers.Put(buf)
	at := location{p.id, max(p.size, packHeaderBytes)}
	tail := bufio.NewReaderSize(io.NewSectionReader(file, at.offset, max(0, size-at.offset)), len(buf))
	for size-at.offset >= recordHeaderBytes {
		n, err := s.indexRecord(tail, at, size, buf)
		if err != nil {
			return err
		}
		if _, err := tail.Discard(n); err != nil {
			return err
		}
		at.offset += int64(n)
	}

	s.mu.Lock()
	p.size = max(p.size, size, packHeaderBytes)
	s.waiting.cost += packCost
	s.mu.Unlock()
	s.seal(p)
	return nil
}

// indexRecord indexes the record that tail begins with, if there is a sound
// one, and returns how far on the next may begin.
func (s *Store) indexRecord(tail *bufio.Reader, at location, packBytes int64, buf *buffer) (int, error) {
	record, err := tail.Peek(recordHeaderBytes)
	if err != nil {
		return 0, err
	}
	header, ok := parseRecordHeader(record, at)
	length := recordHeaderBytes + header.blocksBytes
	if !ok || at.offset+int64(length) > packBytes {
		return 1, nil
	}
	if record, err = tail.Peek(length); err != nil {
		return 0, err
	}
	blocks := record[recordHeaderBytes:]
	data, damage := decodeBlocks(buf, header.name, blocks)
	if damage != nil {
		return 1, nil // the header may be of a failed write, which others overwrote
	}
	lengths, _ := blockLengths(blocks)
	return length, s.update(header.name, func(old entry) error {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.place(header.name, old, entry{location: at, bytes: int64(len(data)), why: old.why | header.why, claims: old.claims, blocks: lengths})
		return nil
	})
}
