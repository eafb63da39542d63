package control

import (
	"context"
	"net/http"
	"time"
)

// Collector is the part of a Node that gives space back.
type Collector interface {
	// Collect returns when the space is back on every node in reach. Unless it is nil,
	// keep takes the place of each container's retention.
	Collect(ctx context.Context, keep *time.Duration) (Collection, error)
}

// Collection is what came of one.
type Collection struct {
	ExpiredVersions int64 `json:"expired_versions"`
	ExpiredFiles    int64 `json:"expired_files"` // deleted ones, directories too
	FreedBytes      int64 `json:"freed_bytes"`
	// FreedBucketBytes is the part of that which was in buckets.
	FreedBucketBytes int64 `json:"freed_bucket_bytes,omitempty"`
	// HeldBackBy are the nodes for whose sake versions are kept past their retention.
	HeldBackBy []string `json:"held_back_by"`
	Nodes      []Swept  `json:"nodes"`
	// Failures are empty if every container, and every node that is up, did its part.
	Failures []string `json:"failures"`
}

// Swept is one node's part in a collection. One that is down has none.
type Swept struct {
	Node       string `json:"node"`
	Up         bool   `json:"up"`
	FreedBytes int64  `json:"freed_bytes"`
	// SurplusBlobs are copies that it does not owe, and keeps until those who do have theirs.
	SurplusBlobs int64 `json:"surplus_blobs"`
}

func (s *Server) collectionRoutes(mux *http.ServeMux) {
	route(s, mux, "collect", func(ctx context.Context, c call) (Collection, error) {
		return c.node.Collect(ctx, c.KeepFor)
	})
}

// Collect implements Collector.
func (c *Client) Collect(ctx context.Context, keep *time.Duration) (Collection, error) {
	return post[Collection](ctx, c, "collect", request{KeepFor: keep}, nil)
}
