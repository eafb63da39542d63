// Package api is the FluidFS protocol, generated from fluidfs.proto, with the
// few things that both of its ends must spell alike. Most programs want package
// client instead.
//
// It is offered to other programs, unlike the packages that implement a node.
package api

// ServerName is the name in every node's certificate, whatever its address.
const ServerName = "api.fluidfs.invalid"

// The limits on a request.
const (
	// MaxDataBytes is the most content in one message, and the largest Chunk.
	MaxDataBytes = 1 << 20
	// MaxMessageBytes leaves room beside the content for every other field.
	MaxMessageBytes = MaxDataBytes + 64<<10
	// MaxPathBytes is counted before EscapePath.
	MaxPathBytes = 4096
	// MaxRequestIDBytes bounds WriteOptions.RequestId.
	MaxRequestIDBytes = 64
	// MaxChunks bounds MissingRequest.Chunks.
	MaxChunks = 256
	// MaxPageSize bounds ListRequest.PageSize.
	MaxPageSize = 1000
	// MaxConsistencies is how many a read may list.
	MaxConsistencies = 8
	// MaxPositions bounds Consistency.AtLeast.
	MaxPositions = 1024
)
