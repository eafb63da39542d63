package control

import "time"

// Standing is where a node itself stands: whom it reaches, what it has that the
// cluster lacks, and what it lacks that the cluster has.
type Standing struct {
	Consistency Consistency `json:"consistency"`
	Connection  Connection  `json:"connection"`
	// OnlyHere is its own work that no other node is known to have, and Shared
	// the rest of its own that has yet to commit.
	OnlyHere Work `json:"only_here"`
	Shared   Work `json:"shared"`
	// Carried is the uncommitted work of other nodes.
	Carried Work `json:"carried"`
	Behind  Lag  `json:"behind"`
	SLA     *SLA `json:"sla,omitempty"` // if the mount has one
}

// SLA is what a mount's reads have been worth since it started. Those that the kernel
// answers by itself are strong, and are not counted.
type SLA struct {
	Choices []SLAChoice `json:"choices"` // best first
	Reads   uint64      `json:"reads"`
	Utility float64     `json:"utility"` // the mean; a read that met no choice is worth nothing
}

// SLAChoice is one of an SLA's, and how many reads met it and no better one.
type SLAChoice struct {
	Choice string `json:"choice"`
	Reads  uint64 `json:"reads"`
}

// Consistency is the mode of a mount.
type Consistency string

// The modes.
const (
	Strong   Consistency = "strong"
	Eventual Consistency = "eventual"
)

// Connection is the most that a node can reach.
type Connection string

// The connections.
const (
	ToCore    Connection = "core"    // the quorum of some container: warnings name those out of reach
	ToBuckets Connection = "buckets" // most of them
	ToPeers   Connection = "peers"   // other nodes, but no quorum
	ToNobody  Connection = "none"
)

// Lag is how far a node's replicas are behind.
type Lag struct {
	// Entries have committed, in the logs that it follows, and are not applied here.
	// Away from the core there may be more than it has heard of.
	Entries uint64 `json:"entries"`
	// UpToDateAt is when it was last connected to the core and lacked nothing. It is
	// zero if that has not been so since the node started.
	UpToDateAt time.Time `json:"up_to_date_at,omitzero"`
}
