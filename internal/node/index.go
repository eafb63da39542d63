package node

import (
	"errors"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// openBlobs opens the blob store, with a new index if the one that it had is damaged.
func (n *Node) openBlobs(index kv.Options) error {
	steps := len(n.undo)
	err := n.openStore(index)
	if !kv.Damaged(err) && !errors.Is(err, codec.ErrMalformed) {
		return err
	}
	n.config.Log.Warn("the blob index is damaged: check the disk. Rebuilding it, which reads every pack")
	for _, closeIndex := range n.undo[steps:] {
		_ = closeIndex() // whatever it fails to write is about to go
	}
	n.undo = n.undo[:steps]
	if err := kv.Destroy(n.reserve, indexDir); err != nil {
		return err
	}
	return n.openStore(index)
}

func (n *Node) openStore(index kv.Options) (err error) {
	if n.indexDB, err = n.openDB(indexDir, index); err != nil {
		return err
	}
	packs := disk.PastDamage(disk.Sub(n.config.Disk, packsDir))
	options := blobstore.Options{CacheBytes: n.config.CacheBytes, Borrow: n.reserve.Lend, Log: n.config.Log}
	if n.store, err = blobstore.Open(packs, n.indexDB, options); err == nil {
		n.onClose(n.store.Close)
	}
	return err
}

// regainMarks sees to it that a new index, which may stand for a lost one, lets go of no
// blob that is needed. Nothing may be running yet.
func (n *Node) regainMarks() error {
	fresh, err := n.store.Fresh()
	if !fresh || err != nil {
		return err
	}
	if blobs := n.store.Usage().Blobs; blobs > 0 {
		n.config.Log.Warn("the blob index has been rebuilt from the packs", "blobs", blobs)
	}
	if err := n.blobs.Regain(); err != nil {
		return err
	}
	if err := n.pools.Reclaim(); err != nil {
		return err
	}
	return n.store.Confirm()
}
