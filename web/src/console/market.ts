// The demo market: a chart, the order book and the trades, heard as any client would hear them.

import { type Envelope, listen, poll } from "./api.js";
import { Chart } from "./chart.js";
import { el, set, update } from "./dom.js";
import { clock, grouped, sum } from "./format.js";
import { Notice, badge, messageOf, tabs } from "./widgets.js";

interface Trade {
  price: string;
  size: string;
  side: "buy" | "sell";
  time: number;
}

type Level = [price: string, size: string];

interface Book {
  bids?: Level[];
  asks?: Level[];
}

interface Instrument {
  coin: string;
  trades: Trade[];
  book: Book;
  quote: HTMLElement;
}

const COINS = ["BTC", "ETH", "SOL", "DOGE"];
const LEVELS = 10;
const CHART_MS = 60_000;
const PAINT_MS = 100;
const RETRY_MS = 1000;

export function market(feed: string, signal: AbortSignal): HTMLElement {
  const instruments = COINS.map((coin): Instrument => ({ coin, trades: [], book: {}, quote: el("span.quote") }));
  let shown: Instrument | undefined;
  let isPaintDue = false;

  const notice = new Notice();
  const [bids, asks, trades] = [el("div.ladder.bids"), el("div.ladder.asks"), el("div.ladder.trades")];
  const format = (price: number): string => price.toLocaleString("en", { maximumSignificantDigits: 7 });
  const chart = new Chart({ label: "The price", lines: [{ label: "Price", color: "--accent" }], format, span: 5 }, signal);

  const paint = (): void => {
    isPaintDue = false;
    if (signal.aborted || !shown) return;
    instruments.forEach(showQuote);
    chart.draw(shown.trades.map(({ time }) => time / 1000), [shown.trades.map(({ price }) => Number(price))]);
    const { bids: bidLevels = [], asks: askLevels = [] } = shown.book;
    const deepest = Math.max(depthOf(bidLevels), depthOf(askLevels));
    update(bids, titles("Size", "Bid"), ...levelRows(bidLevels, deepest));
    update(asks, titles("Size", "Ask"), ...levelRows(askLevels, deepest));
    update(trades, titles("Price", "Size", "Time"), ...shown.trades.slice(-LEVELS).reverse().map(tradeRow));
  };

  const routes = new Map<string, (data: unknown) => void>();
  for (const instrument of instruments) {
    const symbol = `${instrument.coin.toLowerCase()}usdt`;
    routes.set(`${feed}.trades.${symbol}`, (data) => addTrade(instrument, data as Trade));
    routes.set(`${feed}.top.${symbol}.${LEVELS}`, (data) => (instrument.book = data as Book));
  }
  const hear = ({ channel, data }: Envelope): void => {
    routes.get(channel)?.(data);
    if (!isPaintDue) setTimeout(paint, PAINT_MS);
    isPaintDue = true;
  };
  poll(signal, RETRY_MS, async () => {
    // A hidden tab gives its stream up: a browser allows only six connections to one server.
    const stream = new AbortController();
    document.addEventListener("visibilitychange", () => stream.abort(), { signal: stream.signal });
    await listen([...routes.keys()], AbortSignal.any([signal, stream.signal]), hear, () => notice.show()).catch((error) =>
      notice.show(messageOf(error)),
    );
    stream.abort();
  });

  const labels = instruments.map(({ coin, quote }) => el("span", el("span.pair", `${coin} / USDT`), quote));
  const picker = tabs("Symbol", labels, (index) => {
    shown = instruments[index];
    paint();
  });
  return el(
    "section.card.market",
    el("header", el("h2", "Demo market"), badge("Made-up prices", "quiet")),
    notice.element,
    picker,
    chart.element,
    el("div.depth", el("div", el("h3", "Order book"), el("div.book", bids, asks)), el("div", el("h3", "Trades"), trades)),
  );
}

function addTrade(instrument: Instrument, trade: Trade): void {
  instrument.trades = [...instrument.trades.filter(({ time }) => time > trade.time - CHART_MS && time < trade.time), trade];
}

function showQuote({ trades, quote }: Instrument): void {
  const [first, last] = [trades[0], trades.at(-1)];
  if (!first || !last) return update(quote, el("b", "–"));
  const change = (Number(last.price) / Number(first.price) - 1) * 100;
  const moved = el(change < 0 ? "small.sell" : "small.buy", `${change < 0 ? "−" : "+"}${Math.abs(change).toFixed(2)}%`);
  update(quote, el("b", grouped(last.price)), set(moved, { title: "Over the chart" }));
}

function titles(...names: string[]): HTMLElement {
  return el("div.titles", ...names.map((name) => el("span", name)));
}

function depthOf(levels: Level[]): number {
  return sum(levels.map(([, size]) => Number(size)));
}

/** Behind each row is a bar for all that is offered up to its price. */
function levelRows(levels: Level[], deepest: number): HTMLElement[] {
  return levels.map(([price, size], index) => {
    const row = el("div", el("span", grouped(size)), el("span.price", grouped(price)));
    row.style.setProperty("--depth", `${Math.round((depthOf(levels.slice(0, index + 1)) / deepest) * 100)}%`);
    return row;
  });
}

function tradeRow({ price, size, side, time }: Trade): HTMLElement {
  const priced = side === "buy" ? el("span.buy", `▴ ${grouped(price)}`) : el("span.sell", `▾ ${grouped(price)}`);
  return el("div", priced, el("span", grouped(size)), el("span.muted", clock(time)));
}
