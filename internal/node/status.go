package node

import (
	"encoding/json"
	"fmt"
	"slices"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// report is what a node says of itself in every ping, so that status need ask
// nobody. As JSON it can gain fields without troubling older nodes.
type report struct {
	Epoch uint64 `json:"epoch"`
	// Settled means that it votes where it should and has caught up on the logs.
	Settled bool `json:"settled"`
	// CaughtUp means that it has the blobs that it should.
	CaughtUp bool         `json:"caught_up"`
	Backlog  control.Work `json:"backlog"`
}

func (n *Node) encodeReport() []byte {
	epoch, backlog := n.host.Epoch(), n.volume.Backlog()
	// Each answer is taken after the one that it builds on: the logs are measured
	// against the epoch, and the blobs against the log.
	data, _ := json.Marshal(report{ // numbers and flags cannot fail to encode
		Epoch:    epoch.Number,
		Settled:  n.announced(epoch) && n.host.Settled(),
		CaughtUp: n.blobs.KeepingUp(),
		Backlog:  control.Work{Ops: backlog.Ops, Bytes: backlog.Bytes, DirtyFiles: backlog.DirtyFiles},
	})
	return data
}

// Status describes the cluster from what this node already knows.
func (n *Node) Status() (control.Status, error) {
	epoch, group := n.host.Epoch(), n.files().Status()
	s := control.Status{Node: n.config.Name, Epoch: epoch.Number, Settled: true, Pins: []control.Path{}}
	top := control.Container{Path: "/", Voters: []string{}}
	for _, node := range epoch.Nodes {
		m := n.describe(node, epoch.Number)
		s.Nodes = append(s.Nodes, m)
		s.Settled = s.Settled && (m.Settled || !m.Up)
		if node.ID == group.Leader {
			top.Leader = node.Name
		}
		if slices.Contains(group.Voters, node.ID) {
			top.Voters = append(top.Voters, node.Name)
		}
	}
	s.Containers = []control.Container{top}
	for _, pin := range n.blobs.Pins() {
		s.Pins = append(s.Pins, control.Path(pin))
	}
	s.Warnings = quorumWarnings(len(group.Voters), n.countUp(group.Voters))
	if err := disk.Room(n.config.Disk, 0); err != nil {
		s.Warnings = append(s.Warnings, fmt.Sprintf("writes on this node fail: %v.", err))
	}
	conflicts, err := n.conflictWarnings()
	if err != nil {
		return s, err
	}
	s.Warnings = append(s.Warnings, conflicts...)
	s.Space, err = n.space(slices.Contains(group.Voters, n.id))
	return s, err
}

func (n *Node) describe(node hc.Node, epoch uint64) control.Member {
	m := control.Member{Name: node.Name, Site: node.Site, Address: node.Addr, Edge: node.Edge}
	link := n.mesh.Link(node.ID)
	if !link.Up {
		return m
	}
	m.Up, m.RTTMillis = true, float64(link.RTT.Microseconds())/1000
	var r report
	if json.Unmarshal(link.Report, &r) == nil {
		m.Settled, m.Uncommitted = r.Epoch == epoch && r.Settled && r.CaughtUp, r.Backlog
	}
	return m
}

func (n *Node) countUp(nodes []ident.Node) (up int) {
	for _, id := range nodes {
		if n.mesh.Link(id).Up {
			up++
		}
	}
	return up
}

func majority(voters int) int { return voters/2 + 1 }

// quorumWarnings speaks up if the cluster has stopped, or one failure would stop it.
func quorumWarnings(voters, up int) []string {
	const remedy = "(see fluidctl invite)."
	var warning string
	switch {
	case voters == 0 || up > majority(voters): // a joiner has yet to hear who votes
		return []string{}
	case up < majority(voters):
		warning = fmt.Sprintf("no quorum is in reach, with %d of %d voters up: calls on the mount fail until %d are.", up, voters, majority(voters))
	case up < voters:
		warning = fmt.Sprintf("one more failure would stop the cluster, with %d of %d voters up: bring back what is down.", up, voters)
	case voters == 1:
		warning = "one failure would stop the cluster, since one node has the only copy of everything: add two core nodes " + remedy
	default:
		warning = "one failure would stop the cluster, since two voters both have to be up: add a third core node " + remedy
	}
	return []string{warning}
}

// space counts what compression saves on any node. What deduplication saves
// shows only on a node that holds everything.
func (n *Node) space(holdsAll bool) (control.Space, error) {
	var files meta.Usage
	err := n.replica.Read(func(t meta.Tree) (err error) {
		files, err = t.Usage()
		return err
	})
	blobs := n.store.Usage()
	plainBytes := blobs.Bytes
	if holdsAll && n.blobs.KeepingUp() {
		plainBytes = max(plainBytes, files.Bytes)
	}
	return control.Space{
		FileBytes: files.Bytes, StoredBytes: blobs.StoredBytes, SavedBytes: max(0, plainBytes-blobs.StoredBytes),
		CachedBytes: blobs.CachedBytes, PinnedBytes: blobs.PinnedBytes,
	}, err
}
