package kv

import "github.com/syndtr/goleveldb/leveldb"

// Batch is a Writer whose changes a DB applies all together. The zero value
// is an empty batch.
type Batch struct{ changes leveldb.Batch }

// Put implements Writer.
func (b *Batch) Put(key, value []byte) { b.changes.Put(key, value) }

// Delete implements Writer.
func (b *Batch) Delete(key []byte) { b.changes.Delete(key) }

// Len returns the number of changes.
func (b *Batch) Len() int { return b.changes.Len() }
