package node

import (
	"cmp"
	"context"
	"encoding/json"
	"maps"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/replication"
)

const (
	// reportInterval is half the time between two pings.
	reportInterval = 250 * time.Millisecond

	// maxReportedAccesses keeps a ping within a packet or two.
	maxReportedAccesses = 64
	maxReportedArrears  = 16
)

// report is what a node says of itself in every ping, so that status need ask
// nobody. As JSON it can gain fields without troubling older nodes.
type report struct {
	Epoch uint64 `json:"epoch"`
	// Settled means that it votes where it should, has caught up on the logs and on
	// its outboxes from before a restart, and knows of no container that is half made.
	Settled bool `json:"settled"`
	// Content says whether it has the blobs that it should.
	Content replication.Standing `json:"content"`
	// Arrears say for which containers it has not, up to a few.
	Arrears []replication.Arrears `json:"arrears,omitempty"`
	Backlog control.Work          `json:"backlog"`
	// Eventual says that it acknowledges work without a lease, and shows that of others early.
	Eventual bool `json:"eventual,omitempty"`
	// Carried counts the uncommitted ops that it has of other nodes.
	Carried int `json:"carried,omitempty"`
	// Drained is the epoch of the last request to leave for which it has
	// committed all that it had acknowledged.
	Drained uint64 `json:"drained,omitempty"`
	// API is where it serves that, if it does.
	API string `json:"api,omitempty"`
	// Accesses are the counters of the containers that it uses most.
	Accesses map[ident.Container]uint64 `json:"accesses,omitempty"`
}

// isEventual goes by the node's role if it has not been heard.
func (r report) isEventual(node hc.Node) bool { return r.Eventual || r.Epoch == 0 && node.Edge }

// observe makes this node's report, but for the accesses.
func (n *ClusterNode) observe() report {
	drained, epoch, backlog := n.drained.Load(), *n.enacted.Load(), n.volume.Backlog()
	epoch.Containers = n.followed(epoch)
	// Each answer is taken after the one that it builds on: the logs are measured
	// against the epoch, and the blobs against the log.
	r := report{
		Epoch:    epoch.Number,
		Settled:  n.announced(epoch) && n.declared(epoch) && !backlog.Recovered && n.host.Settled() && len(n.chores(epoch)) == 0,
		Backlog:  control.Work{Ops: backlog.Ops, Bytes: backlog.Bytes, DirtyFiles: backlog.DirtyFiles},
		Eventual: n.config.eventual(), Carried: backlog.Carried, Drained: drained, API: n.config.APIAddr,
	}
	arrears := n.blobs.Arrears()
	r.Content, r.Arrears = replication.Worst(arrears), arrears[:min(len(arrears), maxReportedArrears)]
	return r
}

// keepReporting makes the report on a timer, so that its cost does not grow with
// the number of peers.
func (n *ClusterNode) keepReporting(ctx context.Context) error {
	var before map[ident.Container]uint64
	for {
		r, counters := n.observe(), n.volume.Accesses()
		r.Accesses, before = busiest(counters, before), counters
		data, err := json.Marshal(r)
		if err != nil {
			return err
		}
		n.report.Store(&data)
		n.lag() // for the time that it keeps
		if err := wait.For(ctx, reportInterval); err != nil {
			return err
		}
	}
}

// busiest returns the counters that have grown most, if there are too many to send all.
func busiest(now, before map[ident.Container]uint64) map[ident.Container]uint64 {
	if len(now) <= maxReportedAccesses {
		return now
	}
	ids := slices.SortedFunc(maps.Keys(now), func(a, b ident.Container) int {
		return cmp.Or(cmp.Compare(now[b]-before[b], now[a]-before[a]), cmp.Compare(a, b))
	})
	kept := map[ident.Container]uint64{}
	for _, id := range ids[:maxReportedAccesses] {
		kept[id] = now[id]
	}
	return kept
}

func (n *ClusterNode) lastReport() []byte {
	if data := n.report.Load(); data != nil {
		return *data
	}
	return nil
}

// heard returns a node's last report, which is zero if there has been none.
func (n *ClusterNode) heard(id ident.Node) (r report) {
	if json.Unmarshal(n.mesh.Link(id).Report, &r) != nil {
		return report{}
	}
	return r
}

func (n *ClusterNode) accesses(id ident.Node) map[ident.Container]uint64 { return n.heard(id).Accesses }
