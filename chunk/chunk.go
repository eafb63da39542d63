// Package chunk cuts bytes into blobs, and describes files as recipes of them.
//
// It is a part of FluidFS's implementation and is not offered to other
// programs: it may change in any release.
package chunk

import (
	"context"
	"encoding/hex"
	"sync"

	"github.com/restic/chunker"
	"github.com/zeebo/blake3"
)

// The cut points are part of the stored format: nodes that cut differently
// would share no blobs.
const (
	// MinBytes is the least that a blob cut from the middle of a stream holds.
	// The chunker does not hash below it, which is why it is so near the mean.
	MinBytes = 384 << 10
	// MaxBytes is the most that any blob holds.
	MaxBytes = 1 << 20

	averageBits = 17
	polynomial  = chunker.Pol(0x27710B790245D3)
)

// Hash is the name of a blob: the BLAKE3 hash of its bytes.
type Hash [32]byte

// Sum returns the name of the blob that holds data.
func Sum(data []byte) Hash { return blake3.Sum256(data) }

func (h Hash) String() string { return hex.EncodeToString(h[:]) }

// Getter reads whole blobs, whose bytes the caller must not change.
type Getter interface {
	Get(ctx context.Context, blob Hash) ([]byte, error)
}

// Blobs is where a Draft reads and stores blobs. Put keeps no part of data.
type Blobs interface {
	Getter
	Put(ctx context.Context, data []byte) (Hash, error)
}

var chunkers = sync.Pool{New: func() any {
	return chunker.NewBase(polynomial,
		chunker.WithBaseBoundaries(MinBytes, MaxBytes), chunker.WithBaseAverageBits(averageBits))
}}

// cut returns the length of the first blob in data, which either holds at
// least MaxBytes or is the end of its stream.
func cut(data []byte) int {
	if len(data) <= MinBytes {
		return len(data)
	}
	c := chunkers.Get().(*chunker.BaseChunker)
	n := c.NextSplitPoint(data)
	if n < 0 {
		return len(data) // c is left mid-blob, so it is not reused
	}
	chunkers.Put(c)
	return n
}
