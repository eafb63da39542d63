package node

import (
	"fmt"

	"github.com/fluidfs/fluidfs/internal/gossip"
	"github.com/fluidfs/fluidfs/replication"
	"github.com/fluidfs/fluidfs/web"
)

// Tunable returns the settings that Tune changes.
func (n *Node) Tunable() web.Settings {
	c, now := n.config, n.blobs.Bounds()
	return web.Settings{
		Current:       web.Tuning{CacheBytes: now.CacheBytes, UploadBytesPerSecond: now.UploadBytesPerSecond, DownloadBytesPerSecond: now.DownloadBytesPerSecond},
		AtStart:       web.Tuning{CacheBytes: c.CacheBytes, UploadBytesPerSecond: c.UploadBytesPerSecond, DownloadBytesPerSecond: c.DownloadBytesPerSecond},
		MinCacheBytes: MinCacheBytes, MinBytesPerSecond: MinBytesPerSecond, Strategies: []string{},
	}
}

// Tune changes all of some settings, or none, until the node stops. They are not stored,
// so that the flags and the configuration file always say how a node starts.
func (n *Node) Tune(t web.Tuning) error {
	if t.CacheBytes < MinCacheBytes {
		return fmt.Errorf("a cache of %d bytes is too small: give %d MiB or more", t.CacheBytes, MinCacheBytes>>20)
	}
	for _, limit := range []int64{t.UploadBytesPerSecond, t.DownloadBytesPerSecond} {
		if limit != 0 && limit < MinBytesPerSecond {
			return fmt.Errorf("a limit of %d bytes a second is too low: give %d KiB or more, or 0 for no limit", limit, MinBytesPerSecond>>10)
		}
	}
	n.blobs.Tune(replication.Bounds{CacheBytes: t.CacheBytes, UploadBytesPerSecond: t.UploadBytesPerSecond, DownloadBytesPerSecond: t.DownloadBytesPerSecond})
	n.config.Log.Info("changed settings", "cache_bytes", t.CacheBytes, "upload_limit", t.UploadBytesPerSecond, "download_limit", t.DownloadBytesPerSecond, "strategy", t.Strategy)
	return nil
}

// Tunable adds the strategy of anti-entropy.
func (n *ClusterNode) Tunable() web.Settings {
	s := n.Node.Tunable()
	s.Current.Strategy, s.AtStart.Strategy = n.gossip.Settings().Strategy.String(), n.config.Gossip.Strategy.String()
	for strategy := range gossip.Cooperative + 1 {
		s.Strategies = append(s.Strategies, strategy.String())
	}
	return s
}

// Tune changes that too.
func (n *ClusterNode) Tune(t web.Tuning) (err error) {
	g := n.gossip.Settings()
	if g.Strategy, err = gossip.ParseStrategy(t.Strategy); err != nil {
		return err
	}
	if err := n.Node.Tune(t); err != nil {
		return err
	}
	return n.gossip.Tune(g)
}
