package kv

import (
	"bytes"

	"github.com/google/btree"
)

// Overlay is a Store that keeps its changes in memory, over a base that it
// never writes to. Reads may run concurrently with each other only.
type Overlay struct {
	base    Reader
	changes *btree.BTreeG[change]
	stamp   uint64
}

type change struct {
	key, value []byte
	deleted    bool
	stamp      uint64
}

// spareNodes is the memory of overlays that were reset, about 256 KiB at most.
var spareNodes = btree.NewFreeListG[change](128)

// NewOverlay returns an overlay with no changes. A nil base is an empty one.
func NewOverlay(base Reader) *Overlay {
	if base == nil {
		base = empty{}
	}
	const degree = 16
	return &Overlay{base: base, changes: btree.NewWithFreeListG(degree, func(a, b change) bool {
		return bytes.Compare(a.key, b.key) < 0
	}, spareNodes)}
}

// Put implements Writer.
func (o *Overlay) Put(key, value []byte) {
	o.changes.ReplaceOrInsert(change{key: key, value: value, stamp: o.stamp})
}

// Delete implements Writer.
func (o *Overlay) Delete(key []byte) {
	o.changes.ReplaceOrInsert(change{key: key, deleted: true, stamp: o.stamp})
}

// Get implements Reader.
func (o *Overlay) Get(key []byte) ([]byte, bool, error) {
	if c, ok := o.changes.Get(change{key: key}); ok {
		return c.value, !c.deleted, nil
	}
	return o.base.Get(key)
}

// Scan implements Reader.
func (o *Overlay) Scan(prefix, from []byte, visit func(key, value []byte) bool) error {
	next := prefix // the lowest key whose change has not been visited
	if bytes.Compare(from, prefix) > 0 {
		next = from
	}
	more := true
	// catchUp visits the changes up to and including key, or all that are left
	// if key is nil, and reports whether one of them hides key.
	catchUp := func(key []byte) (hidden bool) {
		o.changes.AscendGreaterOrEqual(change{key: next}, func(c change) bool {
			if !bytes.HasPrefix(c.key, prefix) || key != nil && bytes.Compare(c.key, key) > 0 {
				return false
			}
			next, hidden = append(c.key[:len(c.key):len(c.key)], 0), bytes.Equal(c.key, key)
			more = c.deleted || visit(c.key, c.value)
			return more
		})
		return hidden
	}
	err := o.base.Scan(prefix, from, func(key, value []byte) bool {
		if hidden := catchUp(key); more && !hidden {
			more = visit(key, value)
		}
		return more
	})
	if err == nil && more {
		catchUp(nil)
	}
	return err
}

// CopyTo repeats the overlay's changes on w, in key order.
func (o *Overlay) CopyTo(w Writer) {
	o.changes.Ascend(func(c change) bool {
		if c.deleted {
			w.Delete(c.key)
		} else {
			w.Put(c.key, c.value)
		}
		return true
	})
}

// Stamp labels the changes that follow, for Rebase. Stamps must not decrease.
func (o *Overlay) Stamp(stamp uint64) { o.stamp = stamp }

// Rebase moves the overlay onto a base that already holds the changes stamped
// up to and including through, and forgets those.
func (o *Overlay) Rebase(base Reader, through uint64) {
	o.base = base
	if through >= o.stamp {
		o.changes.Clear(true)
		return
	}
	var old []change
	o.changes.Ascend(func(c change) bool {
		if c.stamp <= through {
			old = append(old, c)
		}
		return true
	})
	for _, c := range old {
		o.changes.Delete(c)
	}
}

type empty struct{}

func (empty) Get([]byte) ([]byte, bool, error)                 { return nil, false, nil }
func (empty) Scan(_, _ []byte, _ func(_, _ []byte) bool) error { return nil }
