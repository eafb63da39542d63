package node

import (
	"cmp"

	"github.com/fluidfs/fluidfs/internal/kv"
)

// The directories in a data directory.
const (
	packsDir       = "packs"       // blobs
	indexDir       = "index"       // where each blob is
	logDir         = "log"         // the consensus logs
	stateDir       = "state"       // epochs and the namespace
	outboxDir      = "outbox"      // ops that have yet to commit
	replicationDir = "replication" // pins, and how far blobs have been fetched
)

// openStorage opens the databases and the blob store. The databases cannot
// recover from a failed write, so they go on the reserve. The rest hold users'
// data, and are to fail with ENOSPC instead.
//
// The caches, filters and buffers here and of a cluster's logs, with two write buffers
// in use at a time, add up to 66 MiB: most of what a node keeps in memory.
func (n *Node) openStorage() (err error) {
	for _, dir := range []string{outboxDir, replicationDir} {
		if err := n.reserve.MkdirAll(dir); err != nil {
			return err
		}
	}
	if n.stateDB, err = n.openDB(stateDir, kv.Options{CacheBytes: 24 << 20, WriteBufferBytes: 8 << 20, FilterBytes: 4 << 20}); err != nil {
		return err
	}
	return n.openBlobs(kv.Options{CacheBytes: 8 << 20, WriteBufferBytes: 2 << 20})
}

func (n *Node) openDB(dir string, options kv.Options) (*kv.DB, error) {
	options.WriteBufferBytes = cmp.Or(n.config.writeBufferBytes, options.WriteBufferBytes)
	db, err := kv.Open(n.reserve, dir, options)
	if err == nil {
		n.onClose(db.Close)
	}
	return db, err
}
