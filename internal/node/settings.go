package node

import (
	"cmp"
	"log/slog"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/gossip"
	"github.com/fluidfs/fluidfs/internal/sla"
)

const (
	// DefaultCacheBytes stands in for a zero Settings.CacheBytes.
	DefaultCacheBytes = 10 << 30
	// MinCacheBytes is the least cache that holds the largest blob.
	MinCacheBytes = 1 << 20
	// MinBytesPerSecond is the lowest limit under which transfers still show progress.
	MinBytesPerSecond = 16 << 10
	// DefaultTimeout stands in for a zero Settings.Timeout.
	DefaultTimeout = 30 * time.Second
	// DefaultDeadAfter stands in for a zero Settings.DeadAfter.
	DefaultDeadAfter = 30 * time.Second
)

// Settings are a user's choices for a node.
type Settings struct {
	// Name and Site are fixed at the first start. They default to the host's
	// name, and to the node's.
	Name, Site string
	// Consistency defaults to eventual on an edge and on buckets, unless SyncClose asks for commits,
	// and otherwise to strong.
	Consistency control.Consistency
	// SLA lets the reads of a strong mount be weaker. It may be empty.
	SLA sla.SLA
	// Only has the paths of the containers that an edge is to follow. None means all.
	Only       []string
	CacheBytes int64
	// Timeout is how long a call waits for a quorum.
	Timeout   time.Duration
	SyncClose bool
	// DeadAfter is how long a voter may be down before a spare takes its place,
	// while this node leads the root quorum.
	DeadAfter time.Duration
	// These limit the file content that leaves and reaches the node. Zero is no limit.
	UploadBytesPerSecond, DownloadBytesPerSecond int64
	// APICallsPerSecond limits each token. Zero is no limit.
	APICallsPerSecond int
	// Gossip stands for gossip.DefaultSettings if it is zero.
	Gossip gossip.Settings

	Log *slog.Logger
}

// fillIn sets the defaults, but for that which depends on the node's role.
func (s *Settings) fillIn() {
	s.CacheBytes = cmp.Or(s.CacheBytes, DefaultCacheBytes)
	s.Timeout = cmp.Or(s.Timeout, DefaultTimeout)
	s.DeadAfter = cmp.Or(s.DeadAfter, DefaultDeadAfter)
	s.Gossip = cmp.Or(s.Gossip, gossip.DefaultSettings())
	s.Log = cmp.Or(s.Log, slog.New(slog.DiscardHandler))
}

func (s *Settings) fillInConsistency(roams bool) {
	if roams && !s.SyncClose {
		s.Consistency = cmp.Or(s.Consistency, control.Eventual)
	}
	s.Consistency = cmp.Or(s.Consistency, control.Strong)
}

func (s *Settings) eventual() bool { return s.Consistency == control.Eventual }
