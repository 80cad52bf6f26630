// The `test_*` methods behind the stand-in for Jupiter. Each takes one object.
import { integer, pack, randomAddress } from "./bytes.js";
import { TOKEN } from "./programs.js";

const WRAPPED_SOL = "So11111111111111111111111111111111111111112";
const TABLES = "AddressLookupTab1e1111111111111111111111111";
const DEPTH = 10n ** 15n;
const NEVER = 2n ** 64n - 1n;

/** @param {import("./control.js").Control} control @returns {import("./rpc.js").Methods} */
export function jupiterMethods({ chain }) {
  const { machine } = chain;
  const owner = randomAddress();
  /** @type {Map<string, {accounts: string[], table: string}>} */
  const pools = new Map();

  /** @param {string} address @param {string} program @param {Buffer} data */
  function place(address, program, data, lamports = 0n) {
    const account = {
      lamports: machine.rent(data.length) + lamports,
      data,
      owner: program,
      executable: false,
    };
    machine.set(address, account);
    chain.backdate(address);
    return address;
  }

  /** A full token account. @param {string} mint */
  function reserve(mint) {
    const isNative = mint === WRAPPED_SOL;
    const data = pack(
      ...[mint, owner, integer(8, DEPTH), Buffer.alloc(36), 1],
      ...[integer(4, isNative ? 1 : 0), integer(8, isNative ? machine.rent(165) : 0)],
      Buffer.alloc(44),
    );
    return place(randomAddress(), TOKEN, data, isNative ? DEPTH : 0n);
  }

  return {
    test_jupiterRate({ out, in: given, fault }) {
      const program = machine.jupiter;
      if (out) Object.assign(program, { rate: { out: BigInt(out), in: BigInt(given) }, fault });
      return { out: String(program.rate.out), in: String(program.rate.in) };
    },
    test_jupiterPool({ mints }) {
      const key = String(mints);
      if (!pools.has(key)) {
        const accounts = mints.map(reserve);
        const header = pack(integer(4, 1), integer(8, NEVER), Buffer.alloc(44));
        pools.set(key, {
          accounts,
          table: place(randomAddress(), TABLES, pack(header, ...accounts, ...mints)),
        });
      }
      return pools.get(key);
    },
  };
}
