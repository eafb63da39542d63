package node

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/transport"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

// Recovery makes a working cluster from a survivor's data directory, when a
// majority of the core nodes is gone for good.
type Recovery struct {
	DataDir string
	Secret  Secret
	// Survivors name the other core nodes that are left. Edges stay in any case.
	Survivors []string
	// Confirmed makes the change. Otherwise Run only says what it would be.
	Confirmed bool
}

// Recovered is what a recovery keeps, and what it may lose.
type Recovered struct {
	Epoch         uint64   // the newest that the survivor knew
	Kept, Removed []string // core nodes
	// Behind are the containers that have lost their quorum, and so may lack their
	// last commits. Empty are those of which this node has no copy at all.
	Behind, Empty []string
	// Content is what this node lacks. ContentErr says why that count is incomplete.
	Content    replication.Shortfall
	ContentErr error
}

// Run works on the data directory, which no node may be using.
func (r Recovery) Run(ctx context.Context) (done Recovered, err error) {
	if _, err := os.Stat(filepath.Join(r.DataDir, identityFile)); err != nil {
		return done, fmt.Errorf("%q is not a node's data directory (%w): name a survivor's with --data", r.DataDir, err)
	}
	dir, err := lockDataDir(r.DataDir)
	if err != nil {
		return done, err
	}
	defer dir.Close()

	// Nothing is evicted: a cached copy may now be the last.
	n := newClusterNode(Config{Settings: Settings{CacheBytes: math.MaxInt64}})
	defer func() { err = errors.Join(err, n.tearDown()) }()
	if err := n.openOffline(ctx, r.DataDir, r.Secret); err != nil {
		return done, fmt.Errorf("%q: %w", r.DataDir, err)
	}
	plan, err := n.planRecovery(r.Survivors)
	if err != nil {
		return done, err
	}
	outcome, err := hc.Recover(n.logDB, n.stateDB, n.id, plan)
	if err != nil {
		return done, err
	}
	if done, err = n.assess(ctx, outcome); err == nil && r.Confirmed {
		plan.DryRun = false
		_, err = hc.Recover(n.logDB, n.stateDB, n.id, plan)
	}
	return done, err
}

// openOffline opens a member's storage, and nothing that would use the network.
func (n *ClusterNode) openOffline(ctx context.Context, dataDir string, secret Secret) (err error) {
	if n.config.Disk, n.who, _, err = openDisk(ctx, dataDir, secret); err != nil {
		return err
	}
	if n.who.Buckets != nil {
		return fmt.Errorf("%w: to do without a lost bucket, see fluidfs mount --replace-bucket", errOfBuckets)
	}
	if n.who.Stage != member {
		return errors.New("this node never became a member of a cluster: recover from another")
	}
	if n.credentials, err = transport.ParseCredentials(n.who.Credentials); err != nil {
		return fmt.Errorf("the data directory's %s: %w", identityFile, err)
	}
	n.id = n.credentials.Node()
	if n.reserve, err = disk.NewReserve(n.config.Disk, n.config.Log); err != nil {
		return err
	}
	return n.openStorage()
}

// planRecovery returns a dry run that keeps the named nodes.
func (n *ClusterNode) planRecovery(survivors []string) (hc.Recovery, error) {
	plan := hc.Recovery{DryRun: true, Now: time.Now()}
	alone, err := hc.Recover(n.logDB, n.stateDB, n.id, plan)
	if err != nil {
		return plan, err
	}
	nodes := alone.Before.Nodes
	for _, name := range survivors {
		i := slices.IndexFunc(nodes, func(node hc.Node) bool { return node.Name == name })
		if i < 0 {
			return plan, fmt.Errorf("epoch %d, the newest that %s knows, has no node named %q: leave it out, or recover from a node that knows it",
				alone.Before.Number, n.who.Name, name)
		}
		if nodes[i].ID != n.id {
			plan.Survivors = append(plan.Survivors, nodes[i].ID)
		}
	}
	return plan, nil
}

// assess says what a recovery may lose.
func (n *ClusterNode) assess(ctx context.Context, outcome hc.Recovered) (Recovered, error) {
	done := Recovered{Epoch: outcome.Before.Number}
	for _, node := range outcome.Before.Nodes {
		if outcome.After.Expelled(node.ID) {
			done.Removed = append(done.Removed, node.Name)
		} else if !node.Edge {
			done.Kept = append(done.Kept, node.Name)
		}
	}
	n.forest = meta.NewForest()
	defer n.forest.Close()
	for _, c := range outcome.Containers {
		state, err := hc.ReadState(n.stateDB, c.ID)
		if err != nil {
			return done, err
		}
		n.forest.Replica(c.ID).Advance(state)
	}
	for _, c := range outcome.Containers {
		switch container, _ := outcome.Before.Container(c.ID); {
		case c.FailsOver && c.Index == 0:
			done.Empty = append(done.Empty, n.label(container))
		case c.FailsOver:
			done.Behind = append(done.Behind, n.label(container))
		}
	}
	done.Content, done.ContentErr = replication.Missing(ctx, n.store, n.forest)
	return done, ctx.Err()
}
