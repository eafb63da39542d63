package node

import (
	"fmt"

	"github.com/fluidfs/fluidfs/internal/gossip"
	"github.com/fluidfs/fluidfs/replication"
	"github.com/fluidfs/fluidfs/web"
)

// Tunable returns the settings that Tune changes.
func (n *ClusterNode) Tunable() web.Settings {
	c := n.config
	s := web.Settings{
		Current:       tuning(n.blobs.Bounds(), n.gossip.Settings()),
		AtStart:       tuning(replication.Bounds{CacheBytes: c.CacheBytes, UploadBytesPerSecond: c.UploadBytesPerSecond, DownloadBytesPerSecond: c.DownloadBytesPerSecond}, c.Gossip),
		MinCacheBytes: MinCacheBytes, MinBytesPerSecond: MinBytesPerSecond,
	}
	for strategy := range gossip.Cooperative + 1 {
		s.Strategies = append(s.Strategies, strategy.String())
	}
	return s
}

func tuning(b replication.Bounds, g gossip.Settings) web.Tuning {
	return web.Tuning{
		CacheBytes: b.CacheBytes, Strategy: g.Strategy.String(),
		UploadBytesPerSecond: b.UploadBytesPerSecond, DownloadBytesPerSecond: b.DownloadBytesPerSecond,
	}
}

// Tune changes all of some settings, or none, until the node stops. They are not stored,
// so that the flags and the configuration file always say how a node starts.
func (n *ClusterNode) Tune(t web.Tuning) (err error) {
	if t.CacheBytes < MinCacheBytes {
		return fmt.Errorf("a cache of %d bytes is too small: give %d MiB or more", t.CacheBytes, MinCacheBytes>>20)
	}
	for _, limit := range []int64{t.UploadBytesPerSecond, t.DownloadBytesPerSecond} {
		if limit != 0 && limit < MinBytesPerSecond {
			return fmt.Errorf("a limit of %d bytes a second is too low: give %d KiB or more, or 0 for no limit", limit, MinBytesPerSecond>>10)
		}
	}
	g := n.gossip.Settings()
	if g.Strategy, err = gossip.ParseStrategy(t.Strategy); err == nil {
		err = n.gossip.Tune(g)
	}
	if err != nil {
		return err
	}
	n.blobs.Tune(replication.Bounds{CacheBytes: t.CacheBytes, UploadBytesPerSecond: t.UploadBytesPerSecond, DownloadBytesPerSecond: t.DownloadBytesPerSecond})
	n.config.Log.Info("changed settings", "cache_bytes", t.CacheBytes, "upload_limit", t.UploadBytesPerSecond, "download_limit", t.DownloadBytesPerSecond, "strategy", t.Strategy)
	return nil
}
