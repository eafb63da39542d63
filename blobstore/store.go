// Package blobstore keeps blobs on one node's disk, in append-only packs with
// an index beside them.
//
// A blob is written to a pack at once, while its index entry, like every other
// change, waits in memory. Sync makes the packs durable and then writes the
// changes as one batch, so the index always describes a past moment whose bytes
// are safe. Records describe themselves, and Open indexes those that came
// after that moment: new blobs are durable without a sync of the index.
//
// It is a part of FluidFS's implementation and is not offered to other
// programs: it may change in any release.
package blobstore

import (
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// Reason is a set of reasons why a blob may not be evicted. A blob with none
// is merely cached.
type Reason uint8

// The reasons. Their values are part of the stored format.
const (
	Held   Reason = 1 << iota // a durable copy that is owed to the cluster
	Pinned                    // a user wants it here
	Unsent                    // written here, and not yet safe elsewhere
	// Claimed is for as long as the blob has a Claim. It is not given or taken by name.
	Claimed

	reasonCount = iota
)

var (
	// ErrNotFound reports a blob that is not in the store.
	ErrNotFound = errors.New("blob not found")
	// ErrCorrupt reports bytes that are not the blob that they should be.
	ErrCorrupt = errors.New("blob is corrupt")

	errClosed = errors.New("blob store is closed")
)

// Options configure a Store.
type Options struct {
	CacheBytes int64 // what Trim leaves to cached blobs and dead records
	// Borrow, if set, tries to have some bytes free on the disk, for emptying a pack.
	Borrow func(bytes int64)
	Log    *slog.Logger
}

// Store is a set of blobs, safe for concurrent use.
type Store struct {
	fs            disk.FS
	index         *kv.DB
	log           *slog.Logger
	cacheBytes    atomic.Int64
	borrow        func(bytes int64) // or nil
	heldPackBytes int64
	stepBytes     int64 // of an eviction, if not the usual
	background    sync.WaitGroup
	damaged       chan struct{} // see Damaged

	// The locks, in the order in which they are taken.
	evictMu sync.Mutex // one Trim, Drop, Release or compaction of a pack at a time
	syncMu  sync.Mutex // one sync at a time
	writeMu sync.Mutex // from looking an entry up to replacing it; guards what follows

	heldHead, keptHead, cachedHead *pack // where records are appended, or nil
	lastPack                       packID
	written                        []location  // the last stretches that streams filled
	collection                     *Collection // the one that is open, or nil

	mu       sync.Mutex // guards the rest; held for no I/O but opening and closing packs
	packs    map[packID]*pack
	open     map[packID]*pack // those that have a file open
	useClock uint64
	owners   map[Owner]*account // those that have claims; changed under writeMu too
	waiting  *changes           // since the last sync began
	syncing  *changes           // on their way into the index, or nil
	err      error              // why the store takes no more changes; set under syncMu and writeMu too
}

// Info describes a blob.
type Info struct {
	Bytes       int64
	StoredBytes int64 // on disk: compressed, with headers
	Why         Reason
}

// Stat describes a blob. One that is known to be damaged counts as absent.
func (s *Store) Stat(h chunk.Hash) (info Info, found bool, err error) {
	e, err := s.lookup(h)
	if err != nil || !s.usable(e) {
		return Info{}, false, err
	}
	return Info{Bytes: e.bytes, StoredBytes: e.storedBytes(), Why: e.why}, true, nil
}

// Usage sums up a store's blobs.
type Usage struct {
	Blobs       int64
	Bytes       int64
	StoredBytes int64 // on disk: compressed, with headers
	CachedBytes int64 // the part of StoredBytes that may be evicted
	PinnedBytes int64 // the part of StoredBytes that is pinned
}

// Usage returns the present totals.
func (s *Store) Usage() Usage {
	s.mu.Lock()
	defer s.mu.Unlock()
	var u Usage
	for _, p := range s.packs {
		if !p.missing {
			u.Blobs += p.blobs
			u.Bytes += p.bytes
			u.StoredBytes += p.storedBytes
			u.CachedBytes += p.cachedBytes
			u.PinnedBytes += p.markedBytes(Pinned)
		}
	}
	return u
}

// Close syncs the store and closes its packs. The index stays open.
func (s *Store) Close() error {
	s.evictMu.Lock()
	defer s.evictMu.Unlock()
	err := s.Sync()

	defer s.background.Wait()
	for _, lock := range []*sync.Mutex{&s.syncMu, &s.writeMu, &s.mu} {
		lock.Lock()
		defer lock.Unlock()
	}
	s.err = errClosed
	for _, p := range s.open {
		s.retire(p)
	}
	return err
}
