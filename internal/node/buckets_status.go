package node

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/ledger"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication/packs"
)

// Status describes the directory from what this node already knows. It makes no request.
func (n *BucketNode) Status() (control.Status, error) {
	log, outage := n.ledger.Status(), n.outage()
	s, own, err := n.status(false)
	stored, storedErr := n.blobs.InBuckets()
	if err := cmp.Or(err, storedErr); err != nil {
		return s, err
	}
	if outage == nil {
		s.Connection = control.ToBuckets
	}
	if log.Checked {
		s.Behind.UpToDateAt = time.Now().Add(-log.Age).UTC()
	}
	s.Space.BucketBytes, s.Subquorums, s.BelowPolicy = stored.Bytes, []control.Subquorum{}, []control.Deficit{}
	s.Containers = []control.Container{n.describeTop(outage)}

	backlog := n.volume.Backlog()
	s.Settled = log.Checked && !backlog.Recovered
	for place, m := range n.set.Members() {
		b := describeBucket(m.Status(), stored.Lacking[place])
		s.Buckets = append(s.Buckets, b)
		if !b.Up {
			s.BelowPolicy = append(s.BelowPolicy, control.Deficit{Container: "/", Cause: control.NodeDown, Node: b.URL})
		} else if stored.Lacking[place].Packs > 0 {
			s.BelowPolicy = append(s.BelowPolicy, control.Deficit{Container: "/", Cause: control.Rebuilding, Node: b.URL, Bytes: b.LacksBytes})
			s.Settled = false
		}
	}
	if stored.LostPacks > 0 {
		s.BelowPolicy = append(s.BelowPolicy, control.Deficit{Container: "/", Cause: control.ContentLost})
	}
	s.Warnings = append([]string{}, slices.Concat(bucketWarnings(s, outage), own.warnings(), s.Warnings, n.spaceWarnings(log))...)
	if _, someDown := short(s, control.NodeDown); log.RepairErr != nil && !someDown && outage == nil {
		s.Warnings, s.Settled = append(s.Warnings, fmt.Sprintf("some bucket may lack part of the log, until that is tried again: %v.", log.RepairErr)), false
	}

	// That versions wait for a node which is away is the rule here, and worth no warning at first.
	holdouts, _ := from(n.Node, ident.Top, meta.Tree.Holdouts) // status has to answer
	for _, m := range n.roll.Load().Present() {
		described := control.Member{Name: m.Name, Site: m.Site, Edge: true, HoldsBack: slices.Contains(holdouts, m.ID)}
		if m.ID == n.id {
			described.Up, described.Settled = true, s.Settled
			described.Uncommitted = control.Work{Ops: backlog.Ops, Bytes: backlog.Bytes, DirtyFiles: backlog.DirtyFiles}
		}
		s.Nodes = append(s.Nodes, described)
	}
	s.Health = healthOnBuckets(s, own, outage)
	return s, nil
}

// Containers lists the one that there is.
func (n *BucketNode) Containers() ([]control.Container, error) {
	return []control.Container{n.describeTop(n.outage())}, nil
}

func (n *BucketNode) describeTop(outage error) control.Container {
	top := control.Container{ID: uint64(ident.Top), Path: "/", Voters: []string{}, State: control.Ready}
	if outage != nil {
		top.State = control.Unavailable
	}
	if layout := n.set.Layout(); layout.Data > 1 {
		top.Policy.Erasure = layout.String()
	} else {
		top.Policy.Copies = layout.Data + layout.Parity
	}
	top.Policy.Retention = n.roll.Load().Retention
	return top
}

func describeBucket(s bucket.Status, lacks packs.Amount) control.Bucket {
	b := control.Bucket{
		URL: s.Address.Location(), Up: s.Err == nil, RTTMillis: float64(s.RoundTrip.Microseconds()) / 1000, LacksBytes: lacks.Bytes,
		Requests:  control.Requests{Get: s.Gets, Put: s.Puts, Delete: s.Deletes, List: s.Lists},
		SentBytes: s.SentBytes, ReceivedBytes: s.ReceivedBytes,
	}
	if s.Err != nil {
		b.Fault = s.Err.Error()
	}
	return b
}

func bucketWarnings(s control.Status, outage error) (warnings []string) {
	switch {
	case errors.Is(outage, ledger.ErrTwin):
		return []string{ledger.ErrTwin.Error() + "."}
	case outage != nil && s.Consistency == control.Eventual:
		warnings = append(warnings, "too few buckets can be used: changes made here wait until most can.")
	case outage != nil:
		warnings = append(warnings, "too few buckets can be used: calls on files fail until most can.")
	}
	for _, b := range s.Buckets {
		if !b.Up {
			warnings = append(warnings, fmt.Sprintf("%s cannot be used: %s. If it is gone for good, see fluidfs mount --replace-bucket.", b.URL, b.Fault))
		}
	}
	return warnings
}

// healthOnBuckets is healthOf for a node whose copies are in buckets.
func healthOnBuckets(s control.Status, own faults, outage error) control.Health {
	_, lost := short(s, control.ContentLost)
	down, someDown := short(s, control.NodeDown)
	filling, someFilling := short(s, control.Rebuilding)
	say := func(level control.Level, summary string) control.Health {
		return control.Health{Level: level, Summary: summary}
	}
	switch {
	case lost:
		return say(control.Danger, contentLost)
	case errors.Is(outage, ledger.ErrTwin):
		return say(control.Danger, "This data directory is a copy of one that has gone on without it, so nothing written here can commit.")
	case own.danger() != "":
		return say(control.Danger, own.danger())
	case outage != nil && s.Consistency == control.Strong:
		return say(control.Danger, "Too few buckets are in reach, so your files cannot be used here until more are back.")
	case own.stalled != nil:
		return say(control.Warning, heldUpHere)
	case outage != nil && hasWork(s.OnlyHere):
		return say(control.Warning, "The buckets are out of reach, and the latest changes are only on this machine until they are back.")
	case outage != nil:
		return say(control.Notice, "The buckets are out of reach, and everything written here has been committed.")
	case someDown:
		return say(control.Warning, fmt.Sprintf("Some data has fewer copies than it should while %s down.", down))
	case someFilling:
		return say(control.Warning, fmt.Sprintf("Some data has fewer copies than it should while %s being filled in.", filling))
	case s.Conflicts > 0:
		return say(control.Notice, conflictsOpen(s.Conflicts))
	case !s.Settled:
		return say(control.Notice, "All is working, and this node is catching up with the buckets.")
	case len(s.Warnings) > 0:
		return say(control.Notice, warningToRead)
	case len(s.Buckets) == 1:
		return say(control.Notice, "All is working, but only one bucket keeps your files.")
	case hasWork(s.OnlyHere) || hasWork(s.Shared):
		return say(control.OK, onlyHereSoFar)
	}
	return say(control.OK, "Your data is safe: everything written here is committed, and kept in several buckets.")
}
