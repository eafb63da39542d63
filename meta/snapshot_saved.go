package meta

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// Snapshots are copy-on-write. Before a key's first change since the newest snapshot, its
// value, or its absence, is saved under that snapshot's ID. So a snapshot's value of a key
// is the first that is saved under its ID or a higher one, and else the present one.

const (
	// savedPerPage bounds the memory of a scan.
	savedPerPage = 256
	// These bound one TidySnapshots.
	tidyRecords = 2048
	tidyBytes   = 1 << 20
)

// isFrozen reports whether snapshots keep a key. Versions never change, and do not expire
// while a snapshot has them. Transfers say what a name had that is in doubt.
func isFrozen(key []byte) bool {
	switch table(key[0]) {
	case inodes, entries, listings, xattrs, transfers, parcels:
		return true
	}
	return false
}

// savedKey puts a zero after the key. No name has one, so the order is that of the keys.
func savedKey(key []byte, id uint64) []byte {
	k := make([]byte, 0, len(key)+10)
	return binary.BigEndian.AppendUint64(append(append(append(k, byte(saved)), key...), 0), id)
}

func splitSavedKey(k []byte) (key []byte, id uint64) {
	return k[1 : len(k)-9], binary.BigEndian.Uint64(k[len(k)-8:])
}

// A saved record is empty for an absence, and else a byte and the value.
func savedValue(value []byte, found bool) []byte {
	if !found {
		return []byte{}
	}
	return append([]byte{1}, value...)
}

func splitSavedValue(v []byte) (value []byte, found bool) {
	if len(v) == 0 {
		return nil, false
	}
	return slices.Clone(v[1:]), true
}

// savedSince returns the first record of a key under an ID or a higher one.
func savedSince(r kv.Reader, key []byte, id uint64) (value []byte, found, isSaved bool, err error) {
	from := savedKey(key, id)
	err = r.Scan(from[:len(from)-8], from, func(_, v []byte) bool {
		value, found = splitSavedValue(v)
		isSaved = true
		return false
	})
	return value, found, isSaved, err
}

// saver is the store of a command, through which every change to the state goes. It
// ignores failed reads, since the store below it reports those.
type saver struct {
	*watchedStore
	shelf *shelf
}

func (s saver) Put(key, value []byte) {
	s.save(key)
	s.watchedStore.Put(key, value)
}

func (s saver) Delete(key []byte) {
	if table(key[0]) != inodes { // which go only once no snapshot has a name for them
		s.save(key)
	}
	s.watchedStore.Delete(key)
}

func (s saver) save(key []byte) {
	if s.shelf.newest == 0 || !isFrozen(key) {
		return
	}
	at := savedKey(key, s.shelf.newest)
	_, isSaved, _ := s.Get(at)
	if !isSaved && s.shelf.untidy {
		_, _, isSaved, _ = savedSince(s, key, s.shelf.newest)
	}
	if !isSaved {
		value, found, _ := s.Get(key)
		s.watchedStore.Put(at, savedValue(value, found))
	}
}

// frozen reads a state as a snapshot has it.
type frozen struct {
	now kv.Reader
	id  uint64
}

func (f frozen) Get(key []byte) ([]byte, bool, error) {
	if isFrozen(key) {
		if value, found, isSaved, err := savedSince(f.now, key, f.id); isSaved || err != nil {
			return value, found, err
		}
	}
	return f.now.Get(key)
}

func (f frozen) Scan(prefix, from []byte, visit func(key, value []byte) bool) error {
	for {
		then, end, err := f.page(prefix, from)
		if err != nil {
			return err
		}
		more := true
		err = then.Scan(prefix, from, func(key, value []byte) bool {
			if end != nil && bytes.Compare(key, end) >= 0 {
				return false
			}
			more = visit(key, value)
			return more
		})
		if from = end; err != nil || !more || end == nil {
			return err
		}
	}
}

// page lays some saved records over the present state. That is the snapshot's up to an
// end, or throughout if that is nil.
func (f frozen) page(prefix, from []byte) (then *kv.Overlay, end []byte, err error) {
	then = kv.NewOverlay(f.now)
	var last []byte
	var count int
	err = f.now.Scan(saved.named(string(prefix)), saved.named(string(from)), func(k, v []byte) bool {
		key, id := splitSavedKey(k)
		if id < f.id || bytes.Equal(key, last) {
			return true
		}
		if last, count = slices.Clone(key), count+1; count > savedPerPage {
			end = last
		} else if value, found := splitSavedValue(v); found {
			then.Put(last, value)
		} else {
			then.Delete(last)
		}
		return end == nil
	})
	return then, end, err
}

// TidySnapshots goes through some of the saved records. One of a snapshot that has been
// dropped passes to the snapshot before, unless that has its own.
type TidySnapshots struct{}

func (*TidySnapshots) kind() kind        { return kindTidySnapshots }
func (*TidySnapshots) code(*codec.Codec) {}

func (*TidySnapshots) apply(t *txn) error {
	if t.Uncertain = true; !t.info.shelf.untidy {
		return nil
	}
	all, listErr := t.Snapshots()
	from, _, err := t.Get(snapshots.key())
	if err := errors.Join(listErr, err); err != nil {
		return err
	}
	left, next, err := t.leftBehind(all, from)
	for i := 0; i < len(left) && err == nil; i++ {
		err = t.bequeath(all, left[i])
	}
	if next != nil {
		t.Writes.Put(snapshots.key(), next)
		return err
	}
	t.Writes.Delete(snapshots.key())
	t.info.shelf.untidy = false
	t.put(infos.key(), t.info.code)
	return err
}

type rawRecord struct{ key, value []byte }

// leftBehind returns the records of dropped snapshots in a page, and where the next begins.
func (t Tree) leftBehind(all []Snapshot, from []byte) (left []rawRecord, next []byte, err error) {
	var records, size int
	err = t.Scan(saved.key(), from, func(k, v []byte) bool {
		if records++; records > tidyRecords || size > tidyBytes {
			next = slices.Clone(k)
			return false
		}
		if _, id := splitSavedKey(k); newestBefore(all, id+1) != id {
			left, size = append(left, rawRecord{slices.Clone(k), slices.Clone(v)}), size+len(v)
		}
		return true
	})
	return left, next, err
}

func (t *txn) bequeath(all []Snapshot, r rawRecord) error {
	t.Writes.Delete(r.key)
	key, id := splitSavedKey(r.key)
	heir := newestBefore(all, id)
	if heir == 0 {
		return nil
	}
	_, has, err := t.Get(savedKey(key, heir))
	if !has {
		t.Writes.Put(savedKey(key, heir), r.value)
	}
	return err
}
