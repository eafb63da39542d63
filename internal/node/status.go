package node

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

// Status describes the cluster from what this node already knows.
func (n *ClusterNode) Status() (s control.Status, err error) {
	epoch := n.host.Epoch()
	s = control.Status{
		Node: n.config.Name, Standing: n.standing(epoch), Epoch: epoch.Number, Settled: true, Pins: []control.Path{}, Epochs: []control.Epoch{},
		RootLeader: nameOf(epoch, n.host.Root().Status().Leader), CertificatesExpire: n.credentials.Expires(),
	}
	spares, delegates := epoch.Spares(), n.host.Delegates()
	for _, node := range epoch.Nodes {
		m := n.describeNode(node, epoch.Number)
		m.Spare, m.Delegate = slices.Contains(spares, node.ID), delegates[node.Site] == node.ID
		s.Nodes = append(s.Nodes, m)
		// Edges hear from each other too seldom to healthOf.
		unjudged := !m.Up || node.Edge && n.credentials.Edge() && node.ID != n.id
		s.Settled = s.Settled && (m.Settled || unjudged) && !m.Leaving
	}
	for _, q := range epoch.Subquorums {
		described := control.Subquorum{ID: uint64(q.ID), Voters: namesOf(epoch, q.Voters)}
		if q.Placement.Inside {
			described.Site = q.Placement.Site
		}
		s.Subquorums = append(s.Subquorums, described)
	}
	for _, change := range n.host.History() {
		s.Epochs = append(s.Epochs, control.Epoch{Number: change.Epoch, Time: change.Time.UTC(), Reason: change.Reason})
	}
	for _, pin := range n.blobs.Pins() {
		s.Pins = append(s.Pins, control.Path(pin))
	}
	s.Containers, s.BelowPolicy = n.describeContainers(epoch), n.deficits(epoch)
	conflicts, err := n.openConflicts()
	if err != nil {
		return s, err
	}
	own := n.faults()
	s.Conflicts = len(conflicts)
	s.Warnings = append(n.warnings(epoch, own), slices.Concat(conflictWarnings(s.Conflicts), n.collectionWarnings(epoch))...)
	s.Health = healthOf(s, own)
	s.Space, err = n.space(epoch)
	return s, err
}

func (n *ClusterNode) describeNode(node hc.Node, epoch uint64) control.Member {
	m := control.Member{Name: node.Name, Site: node.Site, Address: node.Addr, Edge: node.Edge, Leaving: node.Leaving}
	r := n.heard(node.ID)
	if node.ID == n.id {
		m.Address = n.config.Addr // which the epoch may have yet to learn
		r = n.observe()
	}
	m = describeLink(m, n.mesh.Link(node.ID))
	if m.API = r.API; !m.Up {
		return m
	}
	m.Settled, m.Uncommitted = r.Epoch == epoch && r.Settled && r.Content == replication.KeepingUp, r.Backlog
	return m
}

// Containers lists the containers, from what this node already knows.
func (n *ClusterNode) Containers() ([]control.Container, error) {
	return n.describeContainers(n.host.Epoch()), nil
}

func (n *ClusterNode) describeContainers(epoch hc.Epoch) (list []control.Container) {
	for _, c := range epoch.Containers {
		group := n.group(c.ID)
		list = append(list, control.Container{
			ID: uint64(c.ID), Path: control.Path(n.containerPath(c)), Subquorum: uint64(c.Subquorum),
			Leader: nameOf(epoch, group.Leader), Voters: namesOf(epoch, group.Voters), State: n.state(epoch, c, group),
			Policy: control.Policy{
				Site: c.Policy.Site, Follow: c.Policy.Follow, Voters: wantedVoters(c.Policy), AutoFailover: c.Policy.AutoFailover,
				Durability: describeDurability(c.Policy.Durability), Retention: c.Policy.Retention,
			},
			Sites:    c.Keepers,
			Failover: describeFailover(epoch, c.Failover),
		})
	}
	return list
}

func (n *ClusterNode) state(epoch hc.Epoch, c hc.Container, group hc.GroupStatus) control.State {
	subquorum, _ := epoch.Subquorum(c.Subquorum)
	switch job, _ := n.nextChore(epoch, c); {
	case !n.follows(c.ID):
		return control.NotFollowed
	case c.Failover.Phase != hc.Running:
		return control.FailingOver
	case !n.quorate(group.Voters):
		return control.Unavailable
	case c.Unstable():
		return control.Unstable
	case job == graft:
		return control.Creating
	case job != nothing:
		return control.Removing
	case group.Generation < c.Generation || !slices.Equal(group.Voters, subquorum.Voters):
		return control.Moving
	}
	return control.Ready
}

func wantedVoters(p hc.Policy) int { return cmp.Or(int(p.Voters), defaultVoters) }

// containerPath returns where a container is or, until it is grafted, where it
// is to be. It is empty if this node has yet to learn that.
func (n *ClusterNode) containerPath(c hc.Container) string {
	charter, err := meta.DecodeGenesis(c.Genesis)
	if err != nil {
		return ""
	}
	at, err := n.forest.GraftOf(c.ID)
	if err != nil {
		at = meta.Link{Dir: charter.Dir, Name: charter.Name}
	}
	path, _ := n.forest.Path(at.Dir, at.Name)
	return path
}

// label names a container in a message.
func (n *ClusterNode) label(c hc.Container) string {
	if path := n.containerPath(c); path != "" {
		return fmt.Sprintf("%q", path)
	}
	return fmt.Sprint("container ", c.ID)
}

// nameOf is empty for a node that the epoch does not have.
func nameOf(epoch hc.Epoch, id ident.Node) string {
	node, _ := epoch.Node(id)
	return node.Name
}

func namesOf(epoch hc.Epoch, ids []ident.Node) []string {
	names := []string{}
	for _, id := range ids {
		if name := nameOf(epoch, id); name != "" {
			names = append(names, name)
		}
	}
	return names
}

// space counts what compression saves on any node. What deduplication saves
// shows only on a node that holds everything.
func (n *ClusterNode) space(epoch hc.Epoch) (control.Space, error) {
	_, files, err := n.volume.Space()
	blobs := n.store.Usage()
	plainBytes := blobs.Bytes
	holdsAll := !slices.ContainsFunc(epoch.Containers, func(c hc.Container) bool { return !slices.Contains(n.group(c.ID).Voters, n.id) })
	if holdsAll && n.blobs.Standing() == replication.KeepingUp {
		plainBytes = max(plainBytes, files.Bytes)
	}
	return control.Space{
		FileBytes: files.Bytes, StoredBytes: blobs.StoredBytes, SavedBytes: max(0, plainBytes-blobs.StoredBytes),
		CachedBytes: blobs.CachedBytes, PinnedBytes: blobs.PinnedBytes,
	}, err
}
