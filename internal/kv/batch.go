package kv

import (
	"sync"

	"github.com/syndtr/goleveldb/leveldb"
)

// maxSpareBatchBytes keeps a rare large batch from staying in memory.
const maxSpareBatchBytes = 1 << 20

// Batch is a Writer whose changes a DB applies all together. The zero value
// is an empty batch.
type Batch struct {
	changes leveldb.Batch
	key     []byte // where prefixed ones are put together
}

var spareBatches = sync.Pool{New: func() any { return new(Batch) }}

// NewBatch returns an empty batch with the memory of one that was recycled.
func NewBatch() *Batch { return spareBatches.Get().(*Batch) }

// Recycle ends the use of a batch.
func (b *Batch) Recycle() {
	if len(b.changes.Dump()) <= maxSpareBatchBytes {
		b.changes.Reset()
		spareBatches.Put(b)
	}
}

// Put implements Writer.
func (b *Batch) Put(key, value []byte) { b.changes.Put(key, value) }

// Delete implements Writer.
func (b *Batch) Delete(key []byte) { b.changes.Delete(key) }

// Len returns the number of changes.
func (b *Batch) Len() int { return b.changes.Len() }
