package node

import (
	"context"

	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/pool"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

// assemble makes the parts that every node has, once it knows who it is. The two
// configurations come with what depends on its home.
func (n *Node) assemble(blobs replication.Config, pools pool.Options, files volume.Config) (err error) {
	c := n.config
	n.forest = meta.NewForest()
	n.forest.SetFollows(n.follows)
	n.onClose(func() error {
		n.forest.Close()
		return nil
	})

	blobs.Self, blobs.Store, blobs.Forest, blobs.Follows = n.id, n.store, n.forest, n.follows
	blobs.Disk, blobs.Reserve = disk.Sub(c.Disk, replicationDir), disk.Sub(n.reserve, replicationDir)
	blobs.CacheBytes, blobs.UploadBytesPerSecond, blobs.DownloadBytesPerSecond = c.CacheBytes, c.UploadBytesPerSecond, c.DownloadBytesPerSecond
	blobs.Timeout, blobs.Meter, blobs.Log = c.Timeout, n.meter, c.Log
	if blobs.Eventual = c.eventual(); blobs.Eventual {
		blobs.View = func(id ident.Container, read func(meta.Tree) error) error { return n.volume.ReadView(id, read) }
	}
	if n.blobs, err = replication.New(blobs); err != nil {
		return err
	}

	pools.Self, pools.Name, pools.DB, pools.Log = n.id, c.Name, n.stateDB, c.Log
	pools.Room = func() error { return disk.Room(c.Disk, 0) }
	if n.pools, err = pool.NewSet(pools); err != nil {
		return err
	}

	files.Self, files.Name, files.Disk, files.Forest = n.id, c.Name, disk.Sub(c.Disk, outboxDir), n.forest
	files.Blobs, files.Detach, files.Pools = n.attachBlobs, n.detachBlobs, n.pools
	files.Eventual, files.SLA, files.SyncClose, files.Timeout = c.eventual(), c.SLA, c.SyncClose, c.Timeout
	files.Follows, files.FollowsSome = n.follows, len(c.Only) > 0
	files.Log, files.Now, files.Uptime = c.Log, c.now, c.uptime
	if n.volume, err = volume.New(files); err != nil {
		return err
	}
	n.onClose(n.volume.Close)
	n.chosen.add(n.volume.Waiting()) // work that was accepted must commit, chosen or not
	return nil
}

// startFiles starts the parts that assemble has made. Their logs must be running.
func (n *Node) startFiles() {
	n.start("replication", n.blobs.Run)
	n.start("the volume", func(ctx context.Context) error { return n.volume.Run(ctx, n.home.containerLog) })
}

// The volume alone attaches and detaches a container's blobs. Anti-entropy finds
// them here, so it cannot bring back those of one that has just been removed.

func (n *Node) attachBlobs(id ident.Container) (volume.Blobs, error) {
	blobs, err := n.blobs.Attach(id)
	if err == nil {
		n.attached.Store(id, blobs)
	}
	return blobs, err
}

func (n *Node) detachBlobs(id ident.Container) error {
	n.attached.Delete(id)
	return n.blobs.Detach(id)
}
