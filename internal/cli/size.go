package cli

import (
	"errors"
	"math"
	"strconv"
	"strings"
	"unicode"
)

const sizePrefixes = "KMGTPE"

// Size is a number of bytes as people write it. It serves as a flag's value.
type Size int64

// Set reads a size such as 4096, 16MiB, 1.5G or 10GB. As with GNU's tools, K
// and KiB are 1,024 bytes and KB is 1,000.
func (s *Size) Set(text string) error {
	number := strings.TrimRightFunc(text, unicode.IsLetter)
	unitBytes, known := parseUnit(strings.ToUpper(text[len(number):]))
	number = strings.TrimSpace(number)
	count, err := strconv.ParseFloat(number, 64)
	if err != nil || !known || strings.Trim(number, "0123456789.") != "" {
		return errors.New("write a size such as 512MiB or 10G")
	}
	if count*unitBytes >= math.MaxInt64 {
		return errors.New("the size is too large")
	}
	*s = Size(count * unitBytes)
	return nil
}

func parseUnit(unit string) (bytes float64, known bool) {
	if unit == "" || unit == "B" {
		return 1, true
	}
	power := float64(strings.IndexByte(sizePrefixes, unit[0]) + 1)
	switch unit[1:] {
	case "", "IB":
		return math.Pow(1024, power), power > 0
	case "B":
		return math.Pow(1000, power), power > 0
	}
	return 0, false
}

// String rounds the size to a tenth of its binary unit.
func (s Size) String() string {
	count, unit := float64(s), "B"
	for _, prefix := range sizePrefixes {
		if count < 1023.95 {
			break
		}
		count, unit = count/1024, string(prefix)+"iB"
	}
	return strings.TrimSuffix(strconv.FormatFloat(count, 'f', 1, 64), ".0") + " " + unit
}

// Type names the value in a command's help.
func (Size) Type() string { return "SIZE" }
