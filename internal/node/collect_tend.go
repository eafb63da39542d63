package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/node/internal/collectpb"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

// The driver looks for versions to expire on a timer, and sweeps only if there were some.
// Other garbage leaves no trace in the logs, so each node asks for a sweep when it may
// have any. A cluster in which nothing happens thus collects nothing, and wakes no log.

const (
	collectEvery = 10 * time.Minute
	// pressedEvery takes its place on a node with less than a tenth of its disk free, and
	// less than pressedBytes.
	pressedEvery = 30 * time.Second
	pressedBytes = 16 << 30
	// tidyAtLeastEvery is how long the blobs of failed writes may stay.
	tidyAtLeastEvery = 24 * time.Hour
	maxTidyPause     = 6 * time.Hour
)

// collecting is what a node remembers of collections.
type collecting struct {
	driver driver

	mu      sync.Mutex
	tidy    tidiness // as of the start of its last sweep that left nothing to do
	blobs   int64    // in the store after its last sweep
	sweptAt time.Time
	pause   time.Duration // before it asks again, after sweeps that left something
	failure error         // of its last sweep
	refusal error         // of its last request, unless it has swept since
}

// tidiness changes when a node may have been left with copies that it does not owe, or
// has missed a collection.
type tidiness struct{ epoch, collection uint64 }

func (n *ClusterNode) tidiness() tidiness {
	return tidiness{n.host.Epoch().Number, max(n.blobs.Collection(), n.infoOf(ident.Top).Collection)}
}

func (c *collecting) swept(began tidiness, blobs int64, swept replication.Swept, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.blobs, c.sweptAt, c.failure, c.refusal = blobs, time.Now(), err, nil; err == nil && swept.Surplus == 0 {
		c.tidy, c.pause = began, 0
	} else {
		c.pause = min(max(2*c.pause, collectEvery/2), maxTidyPause)
	}
}

// untidy reports whether a sweep is worth asking for, whether or not anything expires.
func (n *ClusterNode) untidy(pressed bool) bool {
	c, now, blobs := &n.collecting, n.tidiness(), n.store.Usage().Blobs
	c.mu.Lock()
	defer c.mu.Unlock()
	switch age := time.Since(c.sweptAt); {
	case blobs == 0:
		return false
	case blobs != c.blobs && (pressed && age >= collectEvery || age >= tidyAtLeastEvery):
		return true
	default: // an edge comes and goes too often, and has no more to gain than room in its cache
		return now != c.tidy && age >= c.pause && !n.credentials.Edge()
	}
}

func (n *ClusterNode) pressed() bool {
	space, err := n.config.Disk.Space()
	return err == nil && space.FreeBytes < min(space.TotalBytes/10, pressedBytes)
}

func (n *ClusterNode) keepCollecting(ctx context.Context) error {
	c := &n.collecting
	c.mu.Lock()
	c.sweptAt = time.Now()
	c.mu.Unlock()
	for last := time.Now(); wait.For(ctx, pressedEvery) == nil; {
		pressed := n.pressed()
		if !pressed && time.Since(last) < collectEvery {
			continue
		}
		request, driver := &collectpb.CollectRequest{Pressed: pressed, Untidy: n.untidy(pressed)}, n.driverIn(n.host.Epoch())
		var err error
		if driver == n.id || driver != 0 && (pressed || request.GetUntidy()) {
			_, err = n.collectorOn(driver).Collect(ctx, request)
		}
		last = time.Now()
		c.asked(err)
	}
	return nil
}

func (c *collecting) asked(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.refusal = nil; err != nil {
		c.refusal = errors.New(status.Convert(err).Message())
	}
}

// collectionWarnings say what keeps space from coming back.
func (n *ClusterNode) collectionWarnings(epoch hc.Epoch) (warnings []string) {
	var laggards []ident.Node
	for _, c := range n.followed(epoch) {
		some, _ := from(n.Node, c.ID, meta.Tree.Laggards) // status has to answer
		laggards = append(laggards, some...)
	}
	slices.Sort(laggards)
	if names := namesOf(epoch, slices.Compact(laggards)); len(names) > 0 {
		warnings = append(warnings, fmt.Sprintf("collection is held back by %s: old versions are kept for a node that is away or has "+
			"changes to commit. Bring it back, or see fluidctl node remove.", listed(names)))
	}
	c := &n.collecting
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.refusal != nil {
		warnings = append(warnings, fmt.Sprintf("collection is held back: %v.", c.refusal))
	}
	if c.failure != nil {
		warnings = append(warnings, fmt.Sprintf("the last collection failed on this node: %v.", c.failure))
	}
	return warnings
}
