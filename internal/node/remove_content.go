package node

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/replication"
)

// recountPause is how far behind a holder may be that says it keeps up.
const recountPause = 2 * time.Second

// copyOut waits until the holders have fetched what they now owe, and then makes sure.
func (r *removal) copyOut(ctx context.Context) error {
	for before := int64(math.MaxInt64); ; before = r.lost.Versions + r.lost.Unsafe {
		if err := r.reachAll(ctx); err != nil {
			return err
		}
		since := r.n.host.Epoch().Number
		err := r.await(ctx, func(epoch hc.Epoch) (string, error) { return r.laggards(epoch, since), nil })
		if err == nil {
			err = r.audit(ctx)
		}
		if err != nil {
			return err
		}
		mendable := r.lost.Unsafe > 0 || r.lost.Versions > 0 && r.n.isUp(r.node.ID)
		if !mendable || r.lost.Versions+r.lost.Unsafe >= before {
			return cmp.Or(r.judgeLoss(), r.judgePolicy())
		}
		if err := wait.For(ctx, recountPause); err != nil {
			return err
		}
	}
}

// laggards says who is still fetching. Nobody is waited for who lacks only what a
// node that is down may have, since that may never come.
func (r *removal) laggards(epoch hc.Epoch, since uint64) string {
	enough := replication.KeepingUp
	if len(r.n.coresDown(epoch)) > 0 {
		enough = replication.Stalled
	}
	var names []string
	for _, node := range epoch.Nodes {
		if said := r.n.heard(node.ID); !node.Edge && !node.Leaving && r.n.isUp(node.ID) && (said.Epoch < since || said.Content < enough) {
			names = append(names, node.Name)
		}
	}
	if len(names) == 0 {
		return ""
	}
	return listed(names) + " to fetch content"
}

// audit finds the content that the core nodes that stay cannot supply, or do not keep as they should.
func (r *removal) audit(ctx context.Context) (err error) {
	// Nothing commits on the strength of an edge's copy.
	if r.node.Edge && !r.n.isUp(r.node.ID) {
		return nil
	}
	r.progress(control.Progress{Step: "checking that other nodes have all content"})
	r.lost, err = r.n.blobs.Stranded(ctx, r.node.ID)
	return err
}

func (r *removal) judgeLoss() error {
	if r.lost.Versions == 0 || r.acceptLoss && !r.n.isUp(r.node.ID) {
		return nil
	}
	remedy := "start it so that others can copy that, or give --accept-loss to do without"
	if r.n.isUp(r.node.ID) {
		remedy = "see in the other nodes' logs why they cannot fetch it"
	}
	// Those that are down may not have been asked: a recipe that only they have hides its blobs.
	epoch := r.n.host.Epoch()
	silent := slices.Concat(namesOf(epoch, r.lost.Unheard), r.n.coresDown(epoch))
	slices.Sort(silent)
	if silent = slices.DeleteFunc(slices.Compact(silent), func(name string) bool { return name == r.node.Name }); len(silent) > 0 {
		remedy = fmt.Sprintf("%s did not answer, and may have copies: start or remove them first; otherwise %s", listed(silent), remedy)
	}
	return fmt.Errorf("%s may have the last copy of %s: %s", r.node.Name, describeShortfall(r.lost), remedy)
}

// judgePolicy holds the removal up for a node that cannot take on its share.
func (r *removal) judgePolicy() error {
	if r.lost.Unsafe == 0 {
		return nil
	}
	epoch := r.n.host.Epoch()
	cause := fmt.Sprintf("their shares are missing on %s: see in the log there why they cannot be fetched", listed(namesOf(epoch, r.lost.Owing)))
	if down := slices.DeleteFunc(slices.Clone(r.lost.Owing), r.n.isUp); len(down) > 0 {
		cause = fmt.Sprintf("nodes that owe a share of them are down (%s): start or remove those first", listed(namesOf(epoch, down)))
	}
	return fmt.Errorf("%d versions of files would be below their policy, since %s", r.lost.Unsafe, cause)
}

func describeShortfall(s replication.Shortfall) string {
	return fmt.Sprintf("%d bytes in %d versions of files such as %q", s.Bytes, s.Versions, s.Examples)
}
